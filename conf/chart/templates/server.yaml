{{- $name := include "layby.name" . }}
{{- $selector := include "layby.selector" (list . "server") }}
{{- if and (gt (int .Values.replicas) 1) (not .Values.s3.url) }}
{{- fail "more than one replica needs s3.url, or each would have pushes of its own" }}
{{- else if and .Values.tls.privateAuthority (not .Values.tls.secret) }}
{{- fail "tls.privateAuthority needs tls.secret" }}
{{- else if and .Values.service.nodePort (eq .Values.service.type "ClusterIP") }}
{{- fail "service.nodePort needs another service.type" }}
{{- end }}
apiVersion: v1
kind: Service
metadata: {{- include "layby.metadata" (list . "server" "" dict) | nindent 2 }}
  annotations: {{ toJson .Values.service.annotations }}
spec:
  type: {{ .Values.service.type }}
  {{- with .Values.service.clusterIP }}
  clusterIP: {{ quote . }}
  {{- end }}
  selector: {{ $selector }}
  ports:
    - name: registry
      port: {{ .Values.service.port }}
      targetPort: registry
      {{- with .Values.service.nodePort }}
      nodePort: {{ . }}
      {{- end }}
---
# The other listeners have a Service of their own, so that a NodePort or a load balancer does not expose them.
apiVersion: v1
kind: Service
metadata: {{- include "layby.metadata" (list . "admin" "-admin" dict) | nindent 2 }}
spec:
  clusterIP: None
  selector: {{ $selector }}
  ports:
    - {name: metrics, port: 5002}
    - {name: admin, port: 5001}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {{- include "layby.metadata" (list . "server" "" dict) | nindent 2 }}
spec:
  serviceName: {{ $name }}-admin
  replicas: {{ .Values.replicas }}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{ $selector }}
  template:
    metadata:
      labels: {{ $selector }}
      {{- $settings := list (include "layby.config" .) .Values.auth.htpasswd .Values.pin.password | toJson | sha256sum }}
      annotations: {{ merge (dict "checksum/settings" $settings) .Values.podAnnotations | toJson }}
    spec:
      serviceAccountName: {{ $name }}
      automountServiceAccountToken: false
      # The Services' own variables would begin with LAYBY_ too.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 300
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSelector }}
      tolerations: {{ toJson .Values.tolerations }}
      affinity: {{ toJson .Values.affinity }}
      priorityClassName: {{ quote .Values.priorityClassName }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ $selector }}
      securityContext: {{ include "layby.podSecurity" . }}
      {{- $secrets := dict "tls" .Values.tls.secret "users" (include "layby.usersSecret" .) }}
      {{- range $index, $upstream := .Values.upstreams }}
      {{- $_ := set $secrets (printf "upstream-%d" $index) (or $upstream.passwordSecret $upstream.dockerConfigSecret) }}
      {{- end }}
      containers:
        - name: layby
          {{- include "layby.container" . | nindent 10 }}
          args: [serve]
          env:
            - {name: LAYBY_CONFIG, value: /etc/layby/config/layby.toml}
            {{- range $variable, $value := dict "AWS_REGION" .Values.s3.region "AWS_ENDPOINT_URL" .Values.s3.endpoint }}{{ if $value }}
            - {name: {{ $variable }}, value: {{ quote $value }}}
            {{- end }}{{ end }}
            {{- range .Values.env }}
            - {{ toJson . }}
            {{- end }}
          {{- with .Values.s3.secret }}
          envFrom:
            - secretRef: {name: {{ quote . }}}
          {{- end }}
          ports:
            - {name: registry, containerPort: 5000}
            - {name: admin, containerPort: 5001}
            - {name: metrics, containerPort: 5002}
          startupProbe: {httpGet: {path: /healthz, port: metrics}, periodSeconds: 2, failureThreshold: 300}
          livenessProbe: {httpGet: {path: /healthz, port: metrics}, timeoutSeconds: 5}
          readinessProbe: {httpGet: {path: /readyz, port: metrics}, timeoutSeconds: 5}
          resources: {{ toJson .Values.resources }}
          volumeMounts:
            - {name: data, mountPath: /var/lib/layby}
            - {name: config, mountPath: /etc/layby/config}
            {{- range $volume, $secret := $secrets }}{{ if $secret }}
            - {name: {{ $volume }}, mountPath: /etc/layby/{{ $volume }}}
            {{- end }}{{ end }}
            {{- range .Values.volumeMounts }}
            - {{ toJson . }}
            {{- end }}
      volumes:
        - {name: config, configMap: {name: {{ $name }}}}
        {{- range $volume, $secret := $secrets }}{{ if $secret }}
        - {name: {{ $volume }}, secret: {secretName: {{ quote $secret }}}}
        {{- end }}{{ end }}
        {{- range .Values.volumes }}
        - {{ toJson . }}
        {{- end }}
  {{- if not .Values.persistence.enabled }}
        - {name: data, emptyDir: {}}
  {{- else }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.persistence.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests: {storage: {{ quote .Values.persistence.size }}}
  {{- end }}
{{- if .Values.disruptionBudget }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{- include "layby.metadata" (list . "server" "" dict) | nindent 2 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{ $selector }}
{{- end }}
