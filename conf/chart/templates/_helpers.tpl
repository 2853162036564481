{{/* Short enough for a CronJob's and a StatefulSet's names with their suffixes. */}}
{{- define "layby.name" -}}
{{- contains "layby" .Release.Name | ternary .Release.Name (print .Release.Name "-layby") | replace "." "-" | trunc 46 | trimSuffix "-" -}}
{{- end -}}

{{/* The labels that select a component's pods. It takes the root and the component. */}}
{{- define "layby.selector" -}}
{{- dict "app.kubernetes.io/name" "layby" "app.kubernetes.io/instance" (first .).Release.Name "app.kubernetes.io/component" (last .) | toJson -}}
{{- end -}}

{{/* An object's metadata. It takes the root, the component, a suffix for the name, and more labels. */}}
{{- define "layby.metadata" -}}
{{- $root := first . -}}
name: {{ include "layby.name" $root }}{{ index . 2 }}
namespace: {{ $root.Release.Namespace | quote }}
{{- $own := dict "app.kubernetes.io/version" $root.Chart.AppVersion "app.kubernetes.io/managed-by" "Helm" }}
labels: {{ include "layby.selector" (slice . 0 2) | fromJson | merge $own (index . 3) | toJson }}
{{- end -}}

{{- define "layby.container" -}}
image: {{ print .Values.image.repository ":" (.Values.image.tag | default .Chart.AppVersion | toString) | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end -}}

{{- define "layby.podSecurity" -}}
{runAsNonRoot: true, runAsUser: 10001, runAsGroup: 10001, fsGroup: 10001, fsGroupChangePolicy: OnRootMismatch, seccompProfile: {type: RuntimeDefault}}
{{- end -}}

{{- define "layby.scheme" -}}
{{- empty .Values.tls.secret | ternary "http" "https" -}}
{{- end -}}

{{/* A value as TOML. Helm's toToml would write whole numbers as fractions. */}}
{{- define "layby.toml" -}}
{{- if kindIs "map" . -}}
{{- $fields := list -}}
{{- range $key, $value := . }}{{ if not (kindIs "invalid" $value) }}
{{- $fields = append $fields (print (toJson $key) " = " (include "layby.toml" $value)) -}}
{{- end }}{{ end -}}
{ {{ join ", " $fields }} }
{{- else if kindIs "slice" . -}}
{{- $items := list -}}
{{- range . }}{{ $items = append $items (include "layby.toml" .) }}{{ end -}}
[{{ join ", " $items }}]
{{- else -}}
{{- toRawJson . -}}
{{- end -}}
{{- end -}}

{{/* The Secret that has the users, if there are any. */}}
{{- define "layby.usersSecret" -}}
{{- if .Values.auth.secret -}}
{{- .Values.auth.secret -}}
{{- else if or .Values.auth.htpasswd (and .Values.pin.enabled .Values.pin.password) -}}
{{- include "layby.name" . -}}
{{- end -}}
{{- end -}}

{{- define "layby.cacheSize" -}}
{{- $size := .Values.persistence.size -}}
{{ mulf (regexFind "^[0-9.]+" $size) 0.9 }}{{ regexFind "[A-Za-z]+$" $size }}B
{{- end -}}

{{/* layby.toml */}}
{{- define "layby.config" -}}
{{- $upstreams := list -}}
{{- range $index, $given := .Values.upstreams -}}
{{- if not (kindIs "map" $given) }}{{ fail "upstreams: write each like {url: https://ghcr.io}" }}{{ end -}}
{{- if or $given.password (contains "@" ($given.url | default "")) }}{{ fail "upstreams: a password would end up in a ConfigMap; use passwordSecret" }}{{ end -}}
{{- if and $.Values.nodeSetup.enabled (or $given.passwordSecret $given.dockerConfigSecret) (not (hasKey $given "public")) -}}
{{- fail "upstreams: nodes have no login, so they cannot read an upstream that has one; set `public: true` on it, or `public: false` if that is meant" -}}
{{- end -}}
{{- if and $given.client_credentials (not $.Values.tls.secret) (not $.Values.config.trusted_proxies) }}{{ fail "upstreams: client_credentials needs tls.secret" }}{{ end -}}
{{- $upstream := omit $given "passwordSecret" "dockerConfigSecret" -}}
{{- if $given.passwordSecret }}{{ $_ := set $upstream "password_file" (printf "/etc/layby/upstream-%d/password" $index) }}{{ end -}}
{{- if $given.dockerConfigSecret }}{{ $_ := set $upstream "docker_config" (printf "/etc/layby/upstream-%d/.dockerconfigjson" $index) }}{{ end -}}
{{- $upstreams = append $upstreams $upstream -}}
{{- end -}}
{{- $config := dict "upstream" ($upstreams | default "none") "cache_size" (.Values.cacheSize | default (include "layby.cacheSize" .)) "anonymous" .Values.auth.anonymous "log_format" "json" "metrics_listen" "0.0.0.0:5002" -}}
{{- /* A service mesh's sidecar connects from loopback, on behalf of anyone. */ -}}
{{- $_ := merge $config (dict "listen" "0.0.0.0:5000" "data_dir" "/var/lib/layby") -}}
{{- $_ := set $config "trust_loopback" false -}}
{{- if .Values.s3.url }}{{ $_ := set $config "storage" .Values.s3.url }}{{ end -}}
{{- if .Values.tls.secret }}{{ $_ := merge $config (dict "tls_cert" "/etc/layby/tls/tls.crt" "tls_key" "/etc/layby/tls/tls.key") }}{{ end -}}
{{- if include "layby.usersSecret" . }}{{ $_ := set $config "htpasswd" "/etc/layby/users/htpasswd" }}{{ end -}}
{{- range $key, $value := .Values.config }}{{ $_ := set $config $key $value }}{{ end -}}
{{- if .Values.pin.enabled -}}
{{- /* Once there is any rule, logins lose the rights that they have by default. */ -}}
{{- $rules := $config.rule | default (list (dict "users" "*" "repositories" "*" "allow" (list "pull" "push" "delete"))) -}}
{{- $_ := set $config "rule" (append $rules (dict "users" .Values.pin.user "repositories" "*" "allow" (list "pull" "admin"))) -}}
{{- $_ := set $config "admin_listen" "0.0.0.0:5001" -}}
{{- end -}}
{{- range $key, $value := $config }}{{ if not (kindIs "invalid" $value) -}}
{{ $key }} = {{ include "layby.toml" $value }}
{{ end }}{{ end -}}
{{- end -}}
