import { splitMembers } from '../../mcp/json-text.ts'
import { namedEntries } from '../../mcp/list.ts'
import type { Listing } from '../../mcp/methods.ts'
import { parseReply, UnreadableReply } from '../../mcp/reply.ts'
import { sessionEnded } from '../../mcp/session-refusals.ts'
import { upstreamFailed, upstreamTimedOut } from '../upstream.ts'
import type { ServerClient } from './client.ts'

/** Each entry of a list, by name, as the server wrote it. */
export type ToolList = [name: string, entry: string][]

export class EndlessList extends UnreadableReply {}

const MOST_PAGES = 1000

/** Each entry of the tools or the prompts. */
export async function listAll(
  client: ServerClient,
  kind: 'tools' | 'prompts',
  isWanted?: () => boolean,
): Promise<ToolList> {
  const pages = await readPages(client, { method: `${kind}/list`, key: kind }, isWanted)
  return pages.flatMap((page) => namedEntries(page, 'name'))
}

export const listTools = (client: ServerClient, isWanted?: () => boolean) => listAll(client, 'tools', isWanted)

type Wanted = Pick<Listing, 'method' | 'key'>

/** The list on every page, as JSON text, within bounds of count, size and time. */
export async function readPages(client: ServerClient, wanted: Wanted, isWanted = () => true): Promise<string[]> {
  const { clock, server, maxBytes } = client.asking
  const deadline = clock.now() + server.timeout
  const pages = new Set<string>()
  const cursors = new Set<string>()
  let cursor: string | undefined

  for (let bytes = 0; cursors.size < MOST_PAGES && bytes <= maxBytes; ) {
    const { list, next } = await readPage(client, wanted, cursor)
    bytes += list.length + next.length
    pages.add(list)
    // An empty cursor is a real one, but some servers also send it where they mean none. Then it leads to itself.
    if (next === 'null' || (next === '""' && cursors.has(next))) return [...pages]
    if (cursors.has(next)) break
    if (clock.now() >= deadline || !isWanted()) throw upstreamTimedOut()
    cursors.add(next)
    cursor = next
  }
  throw new EndlessList(`its ${wanted.key.slice(0, -1)} list does not end`)
}

/** Cursors are JSON text. */
async function readPage(client: ServerClient, { method, key }: Wanted, cursor: string | undefined) {
  const { status, result, errorCode } = await client.ask(method, { cursor: cursor && parseReply(cursor) })
  if (status === 404 && client.setting.sessionId) throw sessionEnded()
  const members = new Map(result === undefined ? [] : splitMembers(result))
  const list = members.get(key)
  if (list === undefined) throw upstreamFailed(`did not list its ${key}`, { status, code: errorCode })
  return { list, next: members.get('nextCursor') ?? 'null' }
}
