# Workers that share their pools through NATS; see ../nats. Apply this or allocator.yaml, not both.
apiVersion: v1
kind: ConfigMap
metadata:
  name: allocator
data:
  allocator.toml: |
    [mqtt]
    url = "mqtt://mosquitto:1883"

    [cluster]
    servers = ["nats://nats-a:4222", "nats://nats-b:4222", "nats://nats-c:4222"]
    username = "allocator"

    [log]
    format = "json"

    [pools.ads]
    epoch = { every = "1d" }
    default = { valuation = "budget", budget = 100 }
---
apiVersion: v1
kind: Service
metadata:
  name: allocator
spec:
  clusterIP: None
  # Metrics matter most while the broker is away and the pod is not ready.
  publishNotReadyAddresses: true
  selector: { app: allocator }
  ports:
    - { name: http, port: 8464 }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: allocator
spec:
  replicas: 3
  selector:
    matchLabels: { app: allocator }
  template:
    metadata:
      labels: { app: allocator }
    spec:
      automountServiceAccountToken: false
      # Kubernetes would otherwise set ALLOCATOR_... variables of its own, after the service.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 10
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: { app: allocator }
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: allocator
          image: allocator:0.2.0
          args: [serve, /etc/allocator/allocator.toml]
          env:
            - name: POD_IP
              valueFrom: { fieldRef: { fieldPath: status.podIP } }
            # Other workers send callers here for the pools that this one runs.
            - { name: ALLOCATOR_HTTP_URL, value: "http://$(POD_IP):8464" }
          envFrom:
            # For ALLOCATOR_CLUSTER_PASSWORD, and any other login.
            - secretRef: { name: allocator, optional: true }
          ports:
            - { name: http, containerPort: 8464 }
          # This route answers during recovery, and never depends on the broker.
          livenessProbe:
            httpGet: { path: /-/healthy, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /-/ready, port: http }
            periodSeconds: 5
          resources:
            requests: { cpu: "1", memory: 512Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: configuration, mountPath: /etc/allocator, readOnly: true }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: configuration
          configMap: { name: allocator }
        # For the solver's copy of the offers, and for unpacking tables. The journal is in NATS.
        - name: scratch
          emptyDir: {}
