# Optional, after the rest: kubectl apply -k deploy/kubernetes/autoscaling
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: taskmix
resources:
  - autoscaler.yaml
