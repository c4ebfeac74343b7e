# Seeds the top of the map every night. The Role is all that `tilefleet purge` and `tilefleet seed` need.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: tile-tasks
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: tile-tasks
rules:
  - apiGroups: [tilefleet.dev]
    resources: [tilecachetasks]
    verbs: [create, get, patch] # patch cancels a seed when its command is stopped
  - apiGroups: [tilefleet.dev]
    resources: [tilecacheclusters]
    verbs: [get] # only for --dry-run, and to refuse a bad task before it is created
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: tile-tasks
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: tile-tasks
subjects:
  - kind: ServiceAccount
    name: tile-tasks
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: nightly-seed
spec:
  schedule: 0 3 * * *
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      template:
        spec:
          serviceAccountName: tile-tasks
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: seed
              image: tilefleet:0.1.0 # the image that you gave the chart
              args: [seed, --cluster=maps, --layer=streets, --zoom=0-8]
              securityContext:
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
