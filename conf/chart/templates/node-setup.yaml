{{- if .Values.nodeSetup.enabled }}
{{- $name := print (include "layby.name" .) "-node" }}
{{- $selector := include "layby.selector" (list . "node") }}
{{- $folders := dict "containerd" "/etc/containerd" "docker" "/etc/docker" "podman" "/etc/containers" "k3s" "/etc/rancher/k3s" }}
{{- $folder := get $folders .Values.nodeSetup.client | required "nodeSetup.client must be containerd, docker, podman or k3s" }}
{{- if and .Values.tls.secret (not .Values.nodeSetup.mirror) (not .Values.service.clusterIP) }}
{{- fail "with TLS, set nodeSetup.mirror or service.clusterIP to what the certificate is valid for" }}
{{- end }}
{{- /* A node cannot resolve a Service's name, but it reaches its address in every mode of kube-proxy. */}}
{{- $address := .Values.service.clusterIP | default (printf "$(%s_SERVICE_HOST)" (include "layby.name" . | upper | replace "-" "_")) }}
{{- $address = contains ":" $address | ternary (print "[" $address "]") $address }}
apiVersion: v1
kind: ServiceAccount
metadata: {{- include "layby.metadata" (list . "node" "-node" dict) | nindent 2 }}
---
# A pod that is told to stop looks whether its DaemonSet is still there.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata: {{- include "layby.metadata" (list . "node" "-node" dict) | nindent 2 }}
rules:
  - {apiGroups: [apps], resources: [daemonsets], resourceNames: [{{ $name }}], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata: {{- include "layby.metadata" (list . "node" "-node" dict) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ quote .Release.Namespace }}}
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {{- include "layby.metadata" (list . "node" "-node" dict) | nindent 2 }}
spec:
  selector:
    matchLabels: {{ $selector }}
  updateStrategy:
    rollingUpdate: {maxUnavailable: 25%}
  template:
    metadata:
      labels: {{ $selector }}
    spec:
      serviceAccountName: {{ $name }}
      # The mirror is tried from where the container runtime will use it.
      hostNetwork: true
      enableServiceLinks: true
      terminationGracePeriodSeconds: 60
      imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
      nodeSelector: {{ toJson .Values.nodeSetup.nodeSelector }}
      tolerations: {{ toJson .Values.nodeSetup.tolerations }}
      securityContext: {runAsUser: 0, runAsGroup: 0, seLinuxOptions: {type: spc_t}, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: setup
          {{- include "layby.container" . | nindent 10 }}
          args:
            - setup
            - {{ .Values.nodeSetup.client }}
            - --root=/host
            - --daemon-set={{ $name }}
            - {{ print "--mirror=" (.Values.nodeSetup.mirror | default (print (include "layby.scheme" .) "://" $address ":" .Values.service.port)) | quote }}
            - {{ print "--dial-timeout=" .Values.nodeSetup.dialTimeout | quote }}
            {{- if .Values.tls.privateAuthority }}
            - --ca-file=/etc/layby/tls/ca.crt
            {{- end }}
            {{- if eq (.Values.config.anonymous | default .Values.auth.anonymous) "none" }}{{ range .Values.upstreams }}
            - {{ print "--registry=" (empty .hosts | ternary (or .name .url) "*") | quote }}
            {{- end }}{{ end }}
          resources:
            requests: {cpu: 5m, memory: 16Mi}
          volumeMounts:
            - {name: settings, mountPath: /host{{ $folder }}}
            {{- if .Values.tls.privateAuthority }}
            - {name: tls, mountPath: /etc/layby/tls}
            {{- end }}
      volumes:
        - {name: settings, hostPath: {path: {{ $folder }}, type: DirectoryOrCreate}}
        {{- if .Values.tls.privateAuthority }}
        - {name: tls, secret: {secretName: {{ quote .Values.tls.secret }}, items: [{key: ca.crt, path: ca.crt}]}}
        {{- end }}
{{- end }}
