import { Redis } from 'ioredis'
import { folder, freePort, launch, OTHER_CORE } from './processes.mjs'

export async function startRedis() {
  const port = await freePort()
  const command = ['redis-server', '--port', port, '--bind', '127.0.0.1', '--save', '', '--dir', folder]

  async function info(section, field) {
    const redis = new Redis(port, '127.0.0.1')
    const text = await redis.info(section).finally(() => redis.disconnect())
    return Number(new RegExp(`${field}:(\\d+)`).exec(text)[1])
  }
  return { ...(await launch(OTHER_CORE, port, command)), url: `redis://127.0.0.1:${port}`, info }
}
