import { chromium } from 'playwright-core'
import { later } from './cleanup.ts'
import { PASSWORD } from './gateway.ts'
import { programs } from './programs.ts'

/** Chromium heeds only the last such list, so this one repeats what is needed of Playwright's. */
const FEATURES_OFF = [
  // Each window would load the address bar's own pages, which takes longer than all the rest.
  ...['WebUIOmniboxPopup', 'WebUIOmniboxAimPopup'],
  // These reach out of the machine.
  ...[
    'AimEnabled',
    'LensOverlay',
    'MediaRouter',
    'NetworkTimeServiceQuerying',
    'OptimizationHints',
    'PreconnectToSearch',
  ],
  // These get in the way of driving a page.
  ...['AvoidCorsURLLoaderRestartOnRedirect', 'AvoidUnnecessaryBeforeUnloadCheckSync', 'DestroyProfileOnBrowserClose'],
  ...['HttpsFirstBalancedModeAutoEnable', 'HttpsUpgrades', 'PaintHolding', 'ThirdPartyStoragePartitioning'],
]

export async function launchChromium() {
  const args = [
    '--disable-gpu',
    '--disable-quic',
    '--disable-background-networking',
    '--disable-component-update',
    '--disable-sync',
    `--disable-features=${FEATURES_OFF.join()}`,
  ]
  const browser = await chromium.launch({ executablePath: programs.chromium, args })
  later(() => browser.close())
  return browser
}

/** A fresh profile. `problems` collects policy violations, and requests that try to leave this machine. */
export async function openPage(browser, options = {}) {
  const context = await browser.newContext({ viewport: { width: 1000, height: 900 }, ...options })
  later(() => context.close())
  const problems = []
  await context.route(
    ({ hostname }) => hostname !== 'localhost' && hostname !== '127.0.0.1',
    (route) => problems.push(route.request().url()) && route.abort(),
  )
  const page = await context.newPage()
  page.on('console', (line) => line.text().includes('Content Security Policy') && problems.push(line.text()))
  return Object.assign(page, { problems })
}

export async function signIn(page, username = 'alice') {
  await page.getByLabel('User name').fill(username)
  await page.getByLabel('Password').fill(PASSWORD)
  await page.getByRole('button', { name: 'Sign in', exact: true }).click()
}

/** `SCREENSHOTS=folder npm test` saves what the pages look like. */
export async function screenshot(page, name) {
  if (process.env.SCREENSHOTS) await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png`, fullPage: true })
}
