// Who uses the hub. Each of these is one visit, from the start of a session to its end, and is repeated throughout.
import { setTimeout as pause } from 'node:timers/promises'
import { OAuthClient } from '../../support/oauth.ts'
import { UserAgent } from '../../support/user-agent.ts'
import { type Client, createClient, unlessCutOff } from './client.ts'
import type { Ledger } from './ledger.ts'
import { MEMBERS } from './members.ts'

/** The two seconds that a replica may go on believing its copy of a grant, and a margin for timers. */
const REVOCATION_TAKES = 2100

const always = () => true

/** Does allowed work, some of it slow, abandoned or fatal to the server, and now and then tries what it may not. */
function worker(client: Client, installation) {
  const { below, oneOf } = client
  return async () => {
    const session = await client.openSession(installation.keys.writer)
    if (below(2)) await session.listen()
    await session.list()
    for (let steps = 10 + below(40); steps > 0; steps--) {
      const member = oneOf(MEMBERS)
      const args = { takes: below(3) ? 0 : below(400) }
      const allowed = { kind: 'allowed', member, tool: oneOf(['read', 'write']), args, may: ['ran'] }
      await client.persist(`call ${member}`, async () => (await session.call(allowed)).outcome === 'ran')

      const aside = below(20)
      if (aside === 0) await session.call({ ...allowed, args: { isFatal: true }, may: [] })
      else if (aside === 1) await session.abandon({ ...allowed, args: { takes: 200 } })
      else if (aside < 5)
        await session.call({ kind: 'ruled out', member, tool: 'erase', isForbidden: always, may: ['denied'] })
      else if (aside < 10) await session.call(seasonalCall(member, installation))
      await client.rest(150)
    }
    await session.end()
  }
}

/** Forbidden only if both replicas deny it from when it is sent until it arrives. */
function seasonalCall(member, installation) {
  const { offSeason } = installation
  const isForbidden = () => offSeason !== undefined && installation.offSeason === offSeason
  const kind = offSeason === undefined ? 'in season' : 'off season'
  return { kind, member, tool: 'seasonal', isForbidden, may: ['ran', 'denied'] }
}

/** Has a key that may only read. */
function reader(client: Client, { keys }) {
  return async () => {
    const session = await client.openSession(keys.reader)
    for (let steps = 10; steps > 0; steps--) {
      const member = client.oneOf(MEMBERS)
      await session.call({ kind: 'allowed', member, tool: 'read', may: ['ran'] })
      const tool = client.oneOf(['write', 'pay'])
      await session.call({ kind: 'under-scoped', member, tool, isForbidden: always, may: ['denied'] })
      await client.rest(400)
    }
    await session.end()
  }
}

/** Logs in, works, is revoked, and goes on trying that token and its earlier ones, in a session that is still open. */
async function leaver(client: Client, { origins }, ledger: Ledger) {
  const app = await OAuthClient.register({ origin: origins[0] })
  const resource = `${origins[0]}/mcp`
  await app.code({ resource })
  const revoked = []

  const logIn = () =>
    client.persist('log in', async () => {
      app.origin = app.browser.origin = client.anyOrigin()
      // While the store is away, the page is an error.
      const code = await app.code({ resource }).catch(() => {})
      ledger.count('login tried')
      return code && (await app.exchange(code)).body.access_token
    })
  const { access_token: lasting } = await app.login({ resource })

  return async () => {
    const [holder, other] = client.below(2) ? origins : origins.toReversed()
    const [session, token] = [await client.openSession(lasting, holder), await logIn()]
    const call = (kind, more) => session.call({ kind, token, member: client.oneOf(MEMBERS), tool: 'read', ...more })
    // The replica that holds the session has a fresh copy of the grant, and the other one is told of the revocation.
    for (const origin of [other, holder]) await call('allowed', { origin, member: 'http', may: ['ran'] })
    let tries = 0
    await client.persist('revoke', async () => {
      app.origin = tries++ ? client.anyOrigin() : other
      return (await app.post('/oauth/revoke', { token })).status === 200
    })
    for (const until = Date.now() + REVOCATION_TAKES; Date.now() < until; await pause(250))
      await call('being revoked', { origin: holder, may: ['ran', 'unauthenticated'] })
    revoked.push(token)
    for (const origin of [holder, other])
      for (const old of [token, client.oneOf(revoked)])
        await call('revoked', { origin, token: old, isForbidden: always, may: ['unauthenticated'] })
    await session.end()
  }
}

/** Has a session on each replica, and repeats each payment in both at once, while it waits and once it is decided. */
async function payer(client: Client, { origins, keys }, ledger: Ledger) {
  const bob = new UserAgent(origins[0])
  await bob.signIn('bob')
  let orders = 0

  /** Gives once the request no longer waits, whether this try or an earlier one has decided it. */
  const decide = (link, decision) =>
    client.persist('decide', async () => {
      bob.origin = client.anyOrigin()
      const page = await bob.visit(link)
      if (page.status !== 200) return false
      if (!page.html.includes('name="decision"')) return true
      return (await unlessCutOff(bob.submit(page, { decision }, 'name="decision"')))?.status === 200
    })

  async function pay(sessions, member, decision) {
    const args = { order: ++orders, amount: 100 }
    const kind = decision === 'allow' ? 'approved' : 'declined'
    const payment = { kind, member, tool: 'pay', args, may: ['held', decision === 'allow' ? 'ran' : 'denied'] }
    const link = await client.persist('ask for approval', async () => {
      return (await sessions[0].call({ ...payment, kind: 'asking' })).link
    })
    const repeat = () =>
      Promise.all(sessions.flatMap((session) => origins.map((origin) => session.call({ ...payment, origin }))))

    const waiting = client.below(2) && repeat()
    await client.rest(300)
    if (decision === 'allow') ledger.approve(args)
    await decide(link, decision)
    const altered = { ...payment, kind: 'altered', args: { ...args, amount: 900 }, may: ['held'] }
    await Promise.all([waiting, repeat(), client.oneOf(sessions).call(altered)])
  }

  return async () => {
    const sessions = await Promise.all(origins.map((origin) => client.openSession(keys.writer, origin)))
    const decisions = [...MEMBERS.map((member) => [member, 'allow']), [client.oneOf(MEMBERS), 'deny']]
    await Promise.all(decisions.map(([member, decision]) => pay(sessions, member, decision)))
    await Promise.all(sessions.map((session) => session.end()))
  }
}

/** Lets `fault` happen while each member is running calls of both replicas, some of them passed on by the other. */
export async function amidCalls(seed, { origins, keys }, ledger: Ledger, fault) {
  const client = createClient(`bystander of seed ${seed}`, origins, ledger)
  const sessions = await Promise.all(origins.map((origin) => client.openSession(keys.writer, origin)))
  const everywhere = (step) =>
    Promise.all(sessions.flatMap((session) => MEMBERS.map((member) => step(session, member))))
  const allowed = { kind: 'allowed', tool: 'write', may: ['ran'] }

  const running = []
  await everywhere(
    (session, member) =>
      new Promise((onArrival) => {
        const call = session.call({ ...allowed, member, origin: origins[0], args: { takes: 2000 }, onArrival })
        running.push(call.finally(onArrival))
      }),
  )
  await fault()
  await Promise.all(running)
  await everywhere((session, member) =>
    client.persist('go on in its session', async () => (await session.call({ ...allowed, member })).outcome === 'ran'),
  )
  await Promise.all(sessions.map((session) => session.end()))
}

/** Gives a way to set them all going, which gives a way to let them finish. */
export async function prepareCallers(seed, installation, ledger: Ledger) {
  const visits = []
  for (const [at, caller] of [worker, worker, worker, reader, leaver, payer].entries()) {
    const client = createClient(`${caller.name} ${at} of seed ${seed}`, installation.origins, ledger)
    visits.push(await caller(client, installation, ledger))
  }

  return function start() {
    let isRunning = true
    const loops = visits.map(async (visit) => {
      try {
        while (isRunning) await visit()
      } catch (error) {
        ledger.faults.push(error.stack)
      }
    })
    return async function finish() {
      isRunning = false
      await Promise.all(loops)
    }
  }
}
