import { DAY, systemClock } from '../../build/base/clock.js'
import { openRuntime } from '../../build/runtime.js'
import { createServices } from '../../build/services.js'
import { newId } from '../../build/store/secrets.js'

/** Fills a store with users and grants. Gives a token for each user, and an API key for each server and hub. */
export async function seed(config, tokenCount, grantCount) {
  const runtime = await openRuntime({ ...config, audit: {} }, systemClock, { write() {}, close() {} })
  const { identity, oauth } = createServices(runtime)
  const { grants, accessTokens, refreshTokens } = oauth
  const inBatches = async (count, make) => {
    const made = []
    while (made.length < count)
      made.push(
        ...(await Promise.all(
          Array.from({ length: Math.min(200, count - made.length) }, (_, at) => make(made.length + at)),
        )),
      )
    return made
  }

  const users = await inBatches(tokenCount, (at) =>
    identity.users.create({ name: `user${at}`, email: `user${at}@example.com`, roles: ['member'] }, 'bench'),
  )
  const tokens = await inBatches(grantCount, async (at) => {
    const [now, id] = [Date.now(), newId(Date.now())]
    const party = {
      userId: users[at % tokenCount].id,
      clientId: newId(now),
      clientName: 'Some client',
      server: 'notes',
      scopes: ['mcp:write'],
    }
    const grant = {
      id,
      ...party,
      flow: 'authorization_code',
      createdAt: now,
      expiresAt: now + 30 * DAY,
      refresh: refreshTokens.first(id).hashes,
    }
    await grants.create(grant)
    return at < tokenCount ? (await accessTokens.sign(grant, `${config.publicUrl}/mcp`, grant.scopes)).token : undefined
  })
  const keys = {}
  for (const server of [...config.servers.keys(), ...config.hubs.keys()])
    keys[server] = (await identity.apiKeys.issue(users[0], { server, scopes: ['mcp:write'] }, 'bench')).secret
  await runtime.close()
  return { tokens: tokens.slice(0, tokenCount), key: keys.notes, keys }
}
