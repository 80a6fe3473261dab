# Needs POSTGRES_PASSWORD and REDIS_PASSWORD in .env (see docs/running.md). The API starts only
# once there is a key:
#   docker compose run --rm migrate keys create --role curator
name: cohortsmith

x-settings: &settings
  COHORTSMITH_DATABASE_URL: postgresql://cohortsmith:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}@postgres:5432/cohortsmith
  COHORTSMITH_BROKER_URL: redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD}@redis:6379/0

x-cohortsmith: &cohortsmith
  build: .
  init: true
  restart: unless-stopped
  # Each process ends by itself soon after COHORTSMITH_SHUTDOWN_SECONDS, which this must outlast:
  # a private job that is killed is charged again.
  stop_grace_period: 24h
  environment: *settings
  env_file:
    - path: compose.defaults.env
    - path: cohortsmith.env
      required: false
  volumes:
    - data:/data
  depends_on:
    migrate:
      condition: service_completed_successfully
    redis:
      condition: service_healthy

x-worker: &worker
  <<: *cohortsmith
  command: [worker]
  # The image's check asks the API. A worker shows in the API's /readyz instead.
  healthcheck:
    disable: true

services:
  api:
    <<: *cohortsmith
    command: [serve, --host, 0.0.0.0, --no-worker]
    ports:
      - 127.0.0.1:8000:8000

  worker:
    <<: *worker
    environment:
      <<: *settings
      COHORTSMITH_WORKER_QUEUES: ${WORKER_QUEUES:-fits,short}

  worker-gpu:
    <<: *worker
    profiles: [gpu]
    build:
      context: .
      args:
        TORCH_BUILD: cu130
    environment:
      <<: *settings
      COHORTSMITH_DEVICE: cuda
      COHORTSMITH_WORKER_QUEUES: fits
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

  migrate:
    <<: *worker
    command: [migrate]
    restart: "no"
    depends_on:
      postgres:
        condition: service_healthy

  postgres:
    image: postgres:15-bookworm
    restart: unless-stopped
    environment:
      POSTGRES_USER: cohortsmith
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, cohortsmith]
      interval: 5s
      retries: 12

  redis:
    image: redis:7-bookworm
    restart: unless-stopped
    # It only wakes workers, so it keeps nothing.
    command: [redis-server, --save, "", --requirepass, "${REDIS_PASSWORD:?set REDIS_PASSWORD}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set REDIS_PASSWORD}
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      retries: 12

volumes:
  data:
  postgres:
