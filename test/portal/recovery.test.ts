import { describe, expect, test } from 'vitest'
import { createVault } from '../../src/upstream/credentials/vault.ts'
import { launchChromium, openPage, screenshot, signIn } from '../support/chromium.ts'
import { HOUR, SECOND } from '../support/clock.ts'
import { ALL, equip, rolesOf, startCompany } from '../support/company.ts'
import { PASSWORD } from '../support/gateway.ts'
import { open, toolCall } from '../support/mcp.ts'
import { HOSTED, OAuthClient } from '../support/oauth.ts'
import { programs } from '../support/programs.ts'
import { STORES } from '../support/redis.ts'
import { openStream } from '../support/upstreams.ts'
import { UserAgent } from '../support/user-agent.ts'

const NEW_PASSWORD = 'a different horse'

async function start(settings?) {
  const company = await startCompany(settings)
  const { gateway } = company
  async function person(name) {
    const user = await gateway.addUser(name)
    const client = await OAuthClient.register(gateway, { redirect_uris: [HOSTED] })
    await client.browser.signIn(name)
    return Object.assign(await equip(gateway, client.browser, client), { user })
  }
  const [alice, root] = [await person('alice'), await person('root')]
  const press = async ({ browser }, path, text, values = {}) => browser.submit(await browser.visit(path), values, text)
  const resetLink = async (admin, { user }) =>
    /http\S+token=[\w-]+/.exec((await press(admin, `/admin/users/${user.id}`, '/reset-link')).html)[0]
  const opens = async (link) => (await new UserAgent(gateway.origin).visit(link)).status === 200
  return { ...company, alice, root, press, resetLink, opens }
}

describe('everything that a user holds ends, and what is in flight too', () => {
  const WAYS = {
    'gatehouse user revoke': ({ run }) => run('user revoke alice'),
    'gatehouse user password --revoke': ({ run }) => run('user password alice --revoke --password-stdin', PASSWORD),
    'the button on /account': ({ press, alice }) => press(alice, '/account', 'End all access'),
    'the button on /admin': ({ press, root, alice }) => press(root, `/admin/users/${alice.user.id}`, 'End all access'),
    async 'a password reset'({ gateway, resetLink, root, alice }) {
      const browser = new UserAgent(gateway.origin)
      await browser.submit(await browser.visit(await resetLink(root, alice)), { password: PASSWORD, revoke: 'yes' })
      expect(await rolesOf(browser)).toEqual(['admin'])
    },
  }

  test.for(Object.keys(WAYS))('by %s', async (way) => {
    const setUp = await start()
    const { gateway, alice, root, resetLink, opens } = setUp
    const code = await alice.client.code()
    const links = [await resetLink(root, alice), await resetLink(alice, root)]
    gateway.upstream.answer = ({ response }) => openStream(response)
    const running = await open(gateway.url, alice.key, toolCall('get_note'))
    gateway.upstream.answer = gateway.upstream.answerPlainly

    await WAYS[way](setUp)
    expect([await alice.working(), await root.working()]).toEqual([[], ALL])
    expect([(await alice.client.exchange(code)).status, await opens(links[0]), await opens(links[1])]).toEqual([
      400,
      false,
      false,
    ])
    let hasEnded = false
    void running.ended.then(() => {
      hasEnded = true
    })
    await expect.poll(() => gateway.clock.advance(SECOND) ?? hasEnded, { interval: 100 }).toBe(true)
    expect((await alice.browser.reachConsent(alice.client.authorizeUrl())).text).toContain('Allow')
  })
})

test('a new password alone leaves apps and keys', async () => {
  const { alice, press } = await start()
  await press(alice, '/account', 'name="current"', { current: PASSWORD, password: NEW_PASSWORD })
  expect(await alice.working()).toEqual(ALL)
})

test("a reset link dies with its maker's standing, and a code with the user's grants", async () => {
  const { alice, root, press, resetLink, opens } = await start()
  const [link, code] = [await resetLink(alice, root), await alice.client.code()]
  await press(root, `/admin/users/${alice.user.id}`, '/revoke-grants')
  expect([await opens(link), (await alice.client.exchange(code)).status]).toEqual([true, 400])
  await press(root, `/admin/users/${alice.user.id}`, '/disable')
  expect(await opens(link)).toBe(false)
})

test('a consent is listed, and withdrawing it disconnects that app alone', async () => {
  const { gateway, alice, root, press } = await start()
  const other = await equip(gateway, alice.browser)
  expect((await root.browser.visit(`/admin/users/${alice.user.id}`)).text).toContain('claude.ai')
  expect((await alice.browser.request(alice.client.authorizeUrl())).location).toContain('code=')

  await press(alice, '/account', 'Withdraw')
  expect([await alice.working(), await other.working(), await root.working()]).toEqual([['cookie', 'key'], ALL, ALL])
  expect((await alice.browser.request(alice.client.authorizeUrl())).text).toContain('Allow')
  expect((await alice.browser.visit('/account')).text).not.toContain('Remembered consents')
})

test.for(['/admin', 'the command'])(
  'an identity that is unlinked by %s does not come back by its address',
  async (way) => {
    const { root, equipped, signIn: signInAt, press, run, users } = await start()
    const [atCorp, atPartner] = [await equipped('corp'), await equipped('partner')]
    const { id } = (await users()).find(({ logins }) => logins)
    await (way === '/admin' ? press(root, `/admin/users/${id}`, 'partner') : run(`user unlink ${id} partner`))
    expect([await atCorp.working(), await atPartner.working()]).toEqual([ALL, []])
    await signInAt('partner')
    expect((await users()).filter(({ logins }) => logins)).toHaveLength(2)
  },
)

test.for(STORES.filter(({ isMissing }) => !isMissing))(
  'user delete leaves no record of the person on $name',
  async (store) => {
    const { gateway, root, equipped, run, users } = await start({
      corp: { recheck: '1h' },
      ...(await store.settings()),
    })
    const ann = await equipped('corp')
    const { id } = (await users()).find(({ logins }) => logins)
    const { runtime } = gateway.app.services
    await createVault(runtime).save(
      { userId: id, server: 'notes', type: 'apiKey', origin: '', value: 'sk-ann' },
      'test',
    )

    expect((await run('user delete ann@example.com')).stderr).toContain('--yes')
    expect((await run('user delete ann@example.com --yes')).code).toBe(0)
    expect([await ann.working(), await root.working()]).toEqual([[], ALL])
    // A used code is kept this long, to tell a replay.
    gateway.clock.advance(HOUR)
    const left = []
    for await (const items of runtime.store.scan())
      left.push(
        ...items.map((item) => JSON.stringify(item)).filter((item) => item.includes(id) || item.includes('ann@')),
      )
    expect(left).toEqual([])
  },
)

test('the pages refuse a common password, and the link is not used up', async () => {
  const { gateway, alice, root, press, resetLink } = await start()
  const changed = await press(alice, '/account', 'name="current"', { current: PASSWORD, password: 'Password123' })
  const browser = new UserAgent(gateway.origin)
  const refused = await browser.submit(await browser.visit(await resetLink(root, alice)), { password: 'qwertyuiop' })
  for (const { status, text } of [changed, refused])
    expect([status, text]).toEqual([400, expect.stringContaining('most common')])
  await browser.submit(refused, { password: NEW_PASSWORD })
  expect(await rolesOf(browser)).toEqual(['admin'])
})

test.skipIf(!programs.chromium)(
  'in Chromium, an admin unlinks an identity and then ends their own access',
  async () => {
    const { gateway, alice, equipped, users } = await start({ tokens: { keyMaxAge: '60d' } })
    const [atCorp, atPartner] = [await equipped('corp'), await equipped('partner')]
    await equip(gateway, atCorp.browser, await OAuthClient.register(gateway, { redirect_uris: [HOSTED] }))
    const page = await openPage(await launchChromium())
    await page.goto(`${gateway.origin}/admin/users/${(await users()).find(({ logins }) => logins).id}`)
    await signIn(page)
    await page.getByText('Identities').waitFor()
    await screenshot(page, 'admin-user')
    await page.getByRole('button', { name: /Unlink.*partner/ }).click()

    await page.goto(`${gateway.origin}/account`)
    await screenshot(page, 'account-recovery')
    await page.getByRole('button', { name: 'End all access' }).click()
    await page.getByText('All access has ended').waitFor()
    expect([await atPartner.working(), await alice.working(), page.problems]).toEqual([[], [], []])
  },
)
