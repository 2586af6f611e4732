# One daemon with its journal on a volume. Set the image and the broker's URL first.
apiVersion: v1
kind: ConfigMap
metadata:
  name: allocator
data:
  allocator.toml: |
    [mqtt]
    url = "mqtt://mosquitto:1883"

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
kind: StatefulSet
metadata:
  name: allocator
spec:
  serviceName: allocator
  # Never more: a second one would have its own journal, and decide the same arrivals again.
  replicas: 1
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
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: allocator
          image: allocator:0.2.0
          args: [serve, /etc/allocator/allocator.toml]
          envFrom:
            # For ALLOCATOR_MQTT_USERNAME, ALLOCATOR_MQTT_PASSWORD and ALLOCATOR_HTTP_TOKEN.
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
            - { name: state, mountPath: /var/lib/allocator }
            - { name: scratch, mountPath: /tmp }
      volumes:
        - name: configuration
          configMap: { name: allocator }
        # For unpacking a roster or a catalog that is a workbook, and sorting a large one.
        - name: scratch
          emptyDir: {}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: { storage: 20Gi }
