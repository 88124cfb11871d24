import type { Clock } from './base/clock.ts'
import type { Config } from './config/config.ts'
import { type Activity, createActivity } from './observe/activity.ts'
import { type Audit, createAudit } from './observe/audit.ts'
import { type LineWriter, openLineWriter, STANDARD_ERROR } from './observe/line-writer.ts'
import { createLog, type Log } from './observe/log.ts'
import { createMetrics, type Metrics } from './observe/metrics.ts'
import { forTerminal } from './observe/terminal.ts'
import { openTracing, type Tracing } from './observe/tracing.ts'
import { createStoreBreaks, type StoreBreaks } from './store/breaks.ts'
import { type Counters, createCounters } from './store/counters.ts'
import { formatOf, migrate } from './store/format.ts'
import { type Keyring, openKeyring } from './store/keyring.ts'
import { connectToStore, isOnNetworkFileSystem, sealingSecrets } from './store/open.ts'
import type { Store } from './store/store.ts'
import { openTrustHistory, type TrustHistory } from './store/trust-history.ts'

/** What every part stands on. All but `config` lasts as long as the process. */
export interface Runtime {
  config: Config
  clock: Clock
  log: Log
  audit: Audit
  activity: Activity
  metrics?: Metrics
  tracing?: Tracing
  store: Store
  storeBreaks: StoreBreaks
  /** This machine's address, as Redis sees it. */
  localAddress?: string
  keyring: Keyring
  trustHistory: TrustHistory
  counters: Counters
  /** For work whose result must reach the store, even if nobody waits for it any more. */
  finishBeforeClosing<T>(work: Promise<T>): Promise<T>
  close(): Promise<void>
}

function standardError(): LineWriter {
  const output = openLineWriter(STANDARD_ERROR, () => {})
  return process.stderr.isTTY ? forTerminal(output) : output
}

/** Only a gateway that `isServing` has metrics and traces; a command has no use for them. */
export async function openRuntime(
  config: Config,
  clock: Clock,
  output = standardError(),
  isServing = false,
): Promise<Runtime> {
  const log = createLog(config.log.level, output, clock)
  const metrics = isServing && config.metrics ? await createMetrics() : undefined
  const tracing = isServing ? await openTracing(log) : undefined
  const auditFile = config.audit.file
    ? openLineWriter(config.audit.file, (err) => log.error({ err }, 'Cannot write the audit file'))
    : undefined
  const audit = createAudit(auditFile ?? output, clock, metrics?.event)

  const storeBreaks = createStoreBreaks()
  const opened = await connectToStore(config, clock, (isUp) => {
    // Its end too, for whatever began during the break.
    storeBreaks.note()
    if (isUp) log.info('Redis is back')
    else log.error('Lost the connection to Redis; calls get 503 until it is back')
  })
  if (isOnNetworkFileSystem(config))
    log.warn(
      'dataDir is on a network file system, where the embedded store can be corrupted. Use a local disk, or Redis',
    )
  const store = metrics?.watch(opened) ?? opened
  const activity = createActivity(store, clock)

  const unfinished = new Set<Promise<unknown>>()
  function finishBeforeClosing<T>(work: Promise<T>) {
    unfinished.add(work)
    return work.finally(() => unfinished.delete(work))
  }

  async function close() {
    await Promise.allSettled(unfinished)
    activity.stop()
    await Promise.all([store.close(), tracing?.close()])
    auditFile?.close()
    output.close()
  }

  try {
    // In this order, a store that is too new or has another secret is left as it is.
    if ((await formatOf(store)) === undefined) await migrate(opened, config, () => {})
    const keyring = await openKeyring(store, sealingSecrets(config), clock)
    await migrate(opened, config, (format) => log.info({ format }, 'Bringing the store to a newer format'))
    return {
      config,
      clock,
      log,
      audit,
      activity,
      metrics,
      tracing,
      store,
      storeBreaks,
      localAddress: opened.localAddress,
      keyring,
      trustHistory: await openTrustHistory(store, clock),
      counters: createCounters({ store, clock }),
      finishBeforeClosing,
      close,
    }
  } catch (error) {
    await close()
    throw error
  }
}
