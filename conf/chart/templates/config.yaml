apiVersion: v1
kind: ConfigMap
metadata: {{- include "layby.metadata" (list . "server" "" dict) | nindent 2 }}
data:
  layby.toml: | {{- include "layby.config" . | nindent 4 }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "layby.metadata" (list . "server" "" dict) | nindent 2 }}
  annotations: {{ toJson .Values.serviceAccount.annotations }}
{{- $password := and .Values.pin.enabled .Values.pin.password }}
{{- if and .Values.auth.secret (or .Values.auth.htpasswd $password) }}
{{- fail "with auth.secret, leave out auth.htpasswd, and give pin.passwordSecret in place of pin.password" }}
{{- else if or .Values.auth.htpasswd $password }}
---
apiVersion: v1
kind: Secret
metadata: {{- include "layby.metadata" (list . "server" "" dict) | nindent 2 }}
data:
  {{- if $password }}
  htpasswd: {{ print .Values.auth.htpasswd "\n" (htpasswd .Values.pin.user (toString $password)) | b64enc }}
  password: {{ toString $password | b64enc }}
  {{- else }}
  htpasswd: {{ b64enc .Values.auth.htpasswd }}
  {{- end }}
{{- end }}
