# A worker and Redis. The file .env beside this one holds both tokens and the
# vendors' credentials. See docs/deploy.md.
name: postlude
services:
  worker:
    build: ..
    image: postlude-worker
    env_file: .env
    environment:
      APP_DEFERRED_TASK_REDIS_URL: redis://redis:6379
    ports: ["127.0.0.1:8480:8480"]
    volumes: ["data:/data"]
    depends_on: [redis]
    stop_grace_period: 30s # See docs/deploy.md#stopping.
    restart: unless-stopped
  redis:
    image: redis:7
    command: [redis-server, --appendonly, "yes", --maxmemory-policy, noeviction]
    volumes: ["redis:/data"]
    restart: unless-stopped
volumes:
  data:
  redis:
