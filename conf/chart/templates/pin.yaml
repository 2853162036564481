{{- if .Values.pin.enabled }}
{{- $name := include "layby.name" . }}
{{- if not (and (or .Values.pin.password .Values.pin.passwordSecret) (include "layby.usersSecret" .)) }}
{{- fail "the pin job needs pin.password, or pin.passwordSecret for a user that `auth` has" }}
{{- end }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "layby.metadata" (list . "pin" "-pin" dict) | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: {{ $name }}-{{ .Release.Namespace }}-pin}
rules:
  - {apiGroups: [""], resources: [pods], verbs: [list]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: {{ $name }}-{{ .Release.Namespace }}-pin}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: {{ $name }}-{{ .Release.Namespace }}-pin}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}-pin, namespace: {{ quote .Release.Namespace }}}
---
apiVersion: batch/v1
kind: CronJob
metadata: {{- include "layby.metadata" (list . "pin" "-pin" dict) | nindent 2 }}
spec:
  schedule: {{ quote .Values.pin.schedule }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 1
      template:
        metadata:
          labels: {{ include "layby.selector" (list . "pin") }}
        spec:
          serviceAccountName: {{ $name }}-pin
          enableServiceLinks: false
          restartPolicy: Never
          imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
          nodeSelector: {{ toJson .Values.nodeSelector }}
          tolerations: {{ toJson .Values.tolerations }}
          securityContext: {{ include "layby.podSecurity" . }}
          containers:
            - name: pin
              {{- include "layby.container" . | nindent 14 }}
              args:
                - warm
                - --pods
                - {{ print "--pin-for=" .Values.pin.for | quote }}
                - --admin={{ include "layby.scheme" . }}://{{ $name }}-admin.{{ .Release.Namespace }}.svc:5001
                - {{ print "--user=" .Values.pin.user | quote }}
                {{- range .Values.pin.platforms }}
                - {{ print "--platform=" . | quote }}
                {{- end }}
                {{- if .Values.tls.privateAuthority }}
                - --ca-file=/etc/layby/tls/ca.crt
                {{- end }}
              env:
                - name: LAYBY_PASSWORD
                  valueFrom:
                    secretKeyRef: {name: {{ .Values.pin.passwordSecret | default $name | quote }}, key: password}
              resources:
                requests: {cpu: 10m, memory: 64Mi}
          {{- if .Values.tls.privateAuthority }}
              volumeMounts:
                - {name: tls, mountPath: /etc/layby/tls}
          volumes:
            - {name: tls, secret: {secretName: {{ quote .Values.tls.secret }}, items: [{key: ca.crt, path: ca.crt}]}}
          {{- end }}
{{- end }}
