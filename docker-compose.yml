services:
  propensity:
    build: .
    init: true
    restart: unless-stopped
    stop_grace_period: 40s
    depends_on:
      redis:
        condition: service_healthy
    ports:
      - "127.0.0.1:${PROPENSITY_PORT:-8000}:8000"
    environment:
      PROPENSITY_REDIS_URL: redis://redis:6379
      PROPENSITY_FSYNC: ${PROPENSITY_FSYNC:-always}
      PROPENSITY_WORKERS: ${PROPENSITY_WORKERS:-1}
      # The port is published on loopback only. Set keys in .env before you publish it further;
      # once any key is set, nobody gets in without one.
      PROPENSITY_ALLOW_ANONYMOUS: "true"
      PROPENSITY_SERVE_KEYS: ${PROPENSITY_SERVE_KEYS:-}
      PROPENSITY_ANALYST_KEYS: ${PROPENSITY_ANALYST_KEYS:-}
      PROPENSITY_ADMIN_KEYS: ${PROPENSITY_ADMIN_KEYS:-}
      PROPENSITY_ARCHIVE: ${PROPENSITY_ARCHIVE:-}
      # For an archive on S3. Each is passed on only if it is set.
      AWS_ACCESS_KEY_ID:
      AWS_SECRET_ACCESS_KEY:
      AWS_REGION:
      AWS_ENDPOINT_URL:
      AWS_ALLOW_HTTP:
      AWS_EC2_METADATA_DISABLED:
    volumes:
      - propensity-data:/data

  redis:
    image: redis:7.4-alpine
    restart: unless-stopped
    stop_grace_period: 40s
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --appendfsync
      - ${PROPENSITY_FSYNC:-always}
      # With a limit, a full Redis refuses new decisions instead of being killed. 0 is none.
      - --maxmemory
      - ${REDIS_MAXMEMORY:-0}
      - --maxmemory-policy
      - noeviction
      - --save
      - ""
    healthcheck:
      test: ["CMD-SHELL", "redis-cli ping | grep -q PONG"]
      interval: 2s
      timeout: 2s
      retries: 150
    volumes:
      - redis-data:/data

  # An object store for the archive, started only by `--profile s3`. Only its S3 port listens
  # beyond its own container, and that is not published.
  seaweedfs:
    profiles: [s3]
    image: chrislusf/seaweedfs:4.48
    restart: unless-stopped
    command: >-
      server -s3 -dir=/data -ip=127.0.0.1 -ip.bind=127.0.0.1 -s3.ip.bind=0.0.0.0
      -master.telemetry=false -s3.port.iceberg=0 -s3.port.lance=0
      -master.volumeSizeLimitMB=1024 -volume.max=0
    environment:
      AWS_ACCESS_KEY_ID:
      AWS_SECRET_ACCESS_KEY:
    volumes:
      - seaweedfs-data:/data

volumes:
  seaweedfs-data:
  propensity-data:
  redis-data:
