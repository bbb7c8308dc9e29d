# A relay. See "In a container" in docs/operating.md.
FROM node:22-slim AS package
WORKDIR /source
COPY . .
RUN npm ci --ignore-scripts && npm run build && npm pack --ignore-scripts

FROM node:22-slim
WORKDIR /app
RUN --mount=from=package,source=/source,target=/source \
  npm install --omit=dev --ignore-scripts /source/plaitdb-*.tgz @aws-sdk/client-s3@3 && npm cache clean --force
RUN mkdir /data && chown node:node /data

# Without --postgres, the logs are in /data/plaitdb-relay.
USER node
WORKDIR /data
VOLUME /data
ENV PLAITDB_HOST=0.0.0.0 PLAITDB_PORT=7420
EXPOSE 7420
HEALTHCHECK --interval=10s CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.PLAITDB_PORT}/healthz`).then(({ ok }) => process.exit(ok ? 0 : 1))"]
ENTRYPOINT ["node", "/app/node_modules/plaitdb/dist/cli/main.js", "relay"]
