apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "tilefleet.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "tilefleet.labels" . | nindent 4 }}
spec:
  # One holds the lease and does the work. The others stand by.
  replicas: {{ .Values.replicaCount }}
  selector:
    matchLabels:
      {{- include "tilefleet.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "tilefleet.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "tilefleet.name" . }}
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "tilefleet.selector" . | nindent 14 }}
      containers:
        - name: operator
          image: {{ include "tilefleet.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - operator
            - --address=$(POD_IP)
            - {{ printf "--node-image=%s" (.Values.nodeImage | default (include "tilefleet.image" .)) | quote }}
            - --node-image-pull-policy={{ .Values.image.pullPolicy }}
            {{- with .Values.watchNamespace }}
            - {{ printf "--namespace=%s" (toString .) | quote }}
            {{- end }}
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - name: RUST_LOG
              value: {{ .Values.logLevel | quote }}
          ports:
            - name: metrics
              containerPort: 7879
              protocol: TCP
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 3
            failureThreshold: 6
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
      {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $field }}
      {{ $field }}:
        {{- toYaml . | nindent 8 }}
      {{- end }}
      {{- end }}
