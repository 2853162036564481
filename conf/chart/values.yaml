# docs/kubernetes.md explains the modes.

image:
  # Nodes must be able to pull this while the mirror is down.
  repository: layby
  # The default is the chart's version.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# The registries to mirror; the first is the default, and [] mirrors nothing. Each takes the keys of an [[upstream]]
# table, and these two:
#   passwordSecret: a Secret whose key `password` is the password of `username`
#   dockerConfigSecret: an image pull Secret
# With {hosts: ["*"]} among them, nodes send every pull to layby. Add client_credentials: true for pods' pull secrets.
upstreams:
  - url: https://registry-1.docker.io

# The cap on each pod's cache. The default is nine tenths of persistence.size.
cacheSize: ""

# Further keys of layby.toml, such as {tag_ttl: 5m} or {rule: [{users: ann, repositories: "*", allow: [push]}]}.
config: {}

# More than one needs `s3`.
replicas: 1

persistence:
  # With false, the data directory lasts only as long as its pod. Without `s3`, pushed images then do too.
  enabled: true
  size: 100Gi
  storageClass: ""

s3:
  # Such as s3://images/layby
  url: ""
  region: ""
  # For a store other than AWS.
  endpoint: ""
  # A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY. Without one, the service account's role is used.
  secret: ""

tls:
  # A Secret of type kubernetes.io/tls. Its certificate must be valid for the name that nodes use and, if `pin` is
  # on, for NAME-admin.NAMESPACE.svc.
  secret: ""
  # true if that Secret also has a private authority as ca.crt, which nodes and the pin job are then given.
  privateAuthority: false

auth:
  # Lines as `htpasswd -nB NAME` prints them.
  htpasswd: ""
  # Or a Secret with those lines as its key `htpasswd`.
  secret: ""
  # What clients with no login may do: none, pull or push.
  anonymous: pull

service:
  type: ClusterIP
  port: 5000
  # A fixed address stays right in nodes' files across a reinstall, and can be named in a certificate.
  clusterIP: ""
  nodePort: 0
  annotations: {}

monitoring:
  # These two need the Prometheus operator.
  serviceMonitor: false
  alerts: false
  # A ConfigMap for Grafana's sidecar.
  dashboard: false
  # Labels by which the operator selects the first two.
  labels: {}

# Lets a drain take only one pod at a time.
disruptionBudget: true

# A DaemonSet that points each node at the mirror, and undoes that when it is deleted.
nodeSetup:
  enabled: false
  # containerd, k3s, docker, or podman for CRI-O
  client: containerd
  # The URL that nodes use. The default is the Service's cluster address; for IPv6, set service.clusterIP.
  mirror: ""
  dialTimeout: 1s
  nodeSelector:
    kubernetes.io/os: linux
  tolerations:
    - operator: Exists

# A CronJob that keeps the images of running pods from eviction.
pin:
  enabled: false
  schedule: "17 * * * *"
  # How long an image stays pinned after its last pod.
  for: 7d
  platforms: [linux/amd64]
  # The job logs in as this user, whom the chart makes an admin.
  user: layby-pin
  # With `password`, the chart adds the user to `auth.htpasswd`.
  password: ""
  # Or a Secret with the key `password`, for a user that `auth` has already.
  passwordSecret: ""

serviceAccount:
  annotations: {}
resources:
  requests: {cpu: 500m, memory: 512Mi}
# More variables and volumes for layby's container, such as HTTPS_PROXY or an upstream's ca_file.
env: []
volumes: []
volumeMounts: []
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
