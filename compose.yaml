# A relay with PostgreSQL and an object store. See "In a container" in docs/operating.md.
name: plaitdb

services:
  relay:
    build: .
    restart: unless-stopped
    # Put a proxy with TLS in front before you open this to others.
    ports: ["127.0.0.1:7420:7420"]
    environment:
      PLAITDB_TOKEN: ${PLAITDB_TOKEN:?put it in .env}
      PLAITDB_ADMIN_TOKEN: ${PLAITDB_ADMIN_TOKEN:?put it in .env}
      PLAITDB_POSTGRES: postgres://plaitdb@postgres/plaitdb
      PGPASSWORD: ${POSTGRES_PASSWORD:?put it in .env}
      PLAITDB_OBJECT_STORE: s3://plaitdb?endpoint=http://objects:8333
      AWS_ACCESS_KEY_ID: plaitdb
      AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?put it in .env}
    stop_grace_period: 20s
    ulimits:
      nofile: 65536
    depends_on:
      postgres: { condition: service_healthy }
      bucket: { condition: service_completed_successfully }

  postgres:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: plaitdb
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?put it in .env}
    volumes: ["postgres:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, plaitdb]
      interval: 2s
      start_period: 60s

  objects:
    image: chrislusf/seaweedfs:4.18
    restart: unless-stopped
    entrypoint: [weed]
    command: server -dir=/data -ip=objects -ip.bind=0.0.0.0 -s3 -volume.max=0 -master.volumeSizeLimitMB=1024 -master.telemetry=false
    environment:
      AWS_ACCESS_KEY_ID: plaitdb
      AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?put it in .env}
    volumes: ["objects:/data"]
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8333/healthz"]
      interval: 2s
      start_period: 60s

  bucket:
    image: chrislusf/seaweedfs:4.18
    entrypoint: [sh, -c]
    command:
      - >-
        echo s3.bucket.list | weed shell -master=objects:9333 | grep -qw plaitdb ||
        echo s3.bucket.create -name plaitdb | weed shell -master=objects:9333
    depends_on:
      objects: { condition: service_healthy }

volumes:
  postgres:
  objects:
