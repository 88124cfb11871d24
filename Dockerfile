FROM node:24-slim AS build
WORKDIR /app
COPY package.json package-lock.json ./
# `prepare` would build before the sources are here, and native modules come prebuilt.
RUN npm ci --ignore-scripts
COPY tsconfig.json tsconfig.exports.json ./
COPY scripts scripts
COPY src src
RUN npm run build && npm prune --omit=dev --ignore-scripts
RUN mkdir bin && ln -s ../dist/cli/main.js bin/gatehouse

FROM node:24-slim
WORKDIR /app
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/dist dist
COPY --from=build /app/bin bin
COPY package.json LICENSE ./
COPY templates templates
ENV NODE_ENV=production \
    PATH=/app/bin:$PATH \
    GATEHOUSE_CONFIG=/etc/gatehouse/gatehouse.yaml \
    HEALTH_URL=http://127.0.0.1:8080/health
# The user `node`, by number so that Kubernetes can tell that it is not root.
USER 1000:1000
EXPOSE 8080
# The image has no curl. With `tls`, the certificate is not for 127.0.0.1, so this one request does not check it.
HEALTHCHECK --interval=15s --timeout=5s --start-period=20s \
  CMD ["env", "NODE_TLS_REJECT_UNAUTHORIZED=0", "node", "--no-warnings", "-e", "fetch(process.env.HEALTH_URL).then(({ ok }) => process.exit(ok ? 0 : 1))"]
ENTRYPOINT ["gatehouse"]
CMD ["serve"]
