// The yardstick for start-up.
import Fastify from 'fastify'

await Fastify()
  .get('/ready', async () => ({ status: 'ok' }))
  .listen({ port: Number(process.argv[2]), host: '127.0.0.1' })
