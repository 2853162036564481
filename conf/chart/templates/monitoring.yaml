{{- if .Values.monitoring.serviceMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "layby.metadata" (list . "server" "" .Values.monitoring.labels) | nindent 2 }}
spec:
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels: {{ include "layby.selector" (list . "admin") }}
  endpoints:
    - port: metrics
{{- end }}
{{- if .Values.monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "layby.metadata" (list . "server" "" .Values.monitoring.labels) | nindent 2 }}
spec: {{- .Files.Get "files/alerts.yml" | nindent 2 }}
{{- end }}
{{- if .Values.monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{- include "layby.metadata" (list . "server" "-dashboard" (dict "grafana_dashboard" "1")) | nindent 2 }}
data:
  layby.json: {{ .Files.Get "files/dashboard.json" | toJson }}
{{- end }}
