import { isObject } from '../../base/untrusted.ts'
import { toBytes, toText } from '../../mcp/bytes.ts'
import { MISSING_KEY } from '../../mcp/envelope.ts'
import { splitItems } from '../../mcp/json-text.ts'
import { editList, namedEntries } from '../../mcp/list.ts'
import { isListEdit } from '../../mcp/member-editor.ts'
import type { Message } from '../../mcp/message.ts'
import type { Listing } from '../../mcp/methods.ts'
import { Refusal } from '../../mcp/refusal.ts'
import { UnreadableReply } from '../../mcp/reply.ts'
import { listFor } from '../../mcp/results.ts'
import { hasAgreedTo } from '../../oauth/bearer/caller.ts'
import { readPages } from '../../upstream/client/tool-list.ts'
import { mayAlsoSend } from '../checks/decide.ts'
import { toRefusal } from '../refuse.ts'
import { filterRulesFor } from '../relay/mcp-answer.ts'
import { CONNECT_TOOL, connectTool } from '../stand-in/answers.ts'
import { isLack } from '../stand-in/stand-in.ts'
import { clientAt, type Member, openTo, signInAgain, usableMembers, type Visit, withoutSecrets } from './members.ts'
import { kindOfList } from './party.ts'

const METHOD_NOT_FOUND = -32601

/** One that has declared nothing at all is asked anyway. */
function declares(capabilities: unknown, { key, kind }: Listing): boolean {
  if (!isObject(capabilities) || key === 'skills') return true
  const declared = capabilities[`${kind}s`]
  return isObject(declared) && (kind !== 'task' || declared.list !== undefined)
}

/** The member's whole list as JSON text, before any filter. */
export async function readList(member: Member, listing: Listing, cause: Message | undefined): Promise<string> {
  const { link, reach, call } = member
  const client = await clientAt(member, cause)
  const { capabilities } = call.intent.isModern ? (link.hello ?? {}) : await link.open(reach, client.asking.credential)
  if (!declares(capabilities, listing)) return '[]'
  try {
    const pages = await readPages(client, listing)
    if (pages.some((page) => page !== 'null' && !page.startsWith('[')))
      throw new UnreadableReply('its list is not an array')
    return `[${pages.map((page) => (page === 'null' ? '' : page.slice(1, -1).trim())).filter(Boolean)}]`
  } catch (thrown) {
    if (thrown instanceof Refusal && thrown.details.code === METHOD_NOT_FOUND) return '[]'
    throw thrown
  }
}

const deadlineOf = ({ call }: Visit) => call.endpoint.hub?.memberTimeout ?? 0

/** Whether a member lists this URI, or a template that it could come from. */
export async function listsUri(visit: Visit, member: Member, listings: Listing[], uri: string): Promise<boolean> {
  let isFound = false
  const looks = listings.map(async (listing) => {
    const list = await member.link.health.within(deadlineOf(visit), listing.method, () =>
      readList(member, listing, visit.call.intent.body?.messages[0]),
    )
    isFound ||= namedEntries(list, listing.nameKey).some(([name]) =>
      name.includes('{') ? uri.startsWith(name.slice(0, name.indexOf('{'))) : uri === name,
    )
  })
  await Promise.allSettled(looks)
  return isFound
}

interface Part {
  server: string
  /** The entries, as JSON text with no brackets. */
  entries: string
  gap?: Refusal
}

/** By the member's own filter, as a direct list would be, and for the caller as they are by then. */
async function shownOf(member: Member, { key }: Listing, list: string): Promise<string> {
  const steps = member.steps.present()
  const endpoint = steps.policy.successorOf(member.call.endpoint)
  if (!endpoint) return ''
  const earlier = { ...member.call, endpoint }
  const call = {
    ...earlier,
    caller: steps.admission.known(earlier.arrival, endpoint) ?? (await steps.admission.findAgain(earlier)),
  }
  const edit = filterRulesFor(() => ({ steps, call }), member).edits('result', key.toLowerCase())
  const shown = isListEdit(edit) ? toText(String(await editList([toBytes(list)], edit))) : '[]'
  return (await withoutSecrets({ steps, call }, shown)).slice(1, -1)
}

async function partOf(visit: Visit, member: Member, listing: Listing, request: Message): Promise<Part> {
  const { name: server, link, call } = member
  try {
    const list = await link.health.within(deadlineOf(visit), listing.method, () => readList(member, listing, request))
    return { server, entries: await shownOf(member, listing, list) }
  } catch (thrown) {
    const gap = toRefusal(thrown, visit.steps.runtime.log)
    const name = call.endpoint.member?.names.atHub(server, 'tool', CONNECT_TOOL)
    return {
      server,
      gap,
      entries: isLack(gap) && listing.kind === 'tool' && name ? JSON.stringify({ ...connectTool(gap), name }) : '',
    }
  }
}

/** Asks all members at once, and answers in one page if that fits `limits.list`. The cursor names the next member. */
export async function mergedList(visit: Visit, listing: Listing, request: Message): Promise<string> {
  const { runtime } = visit.steps
  const { cursor } = request.params
  const all = usableMembers(visit).filter(({ call }) => mayAlsoSend(call)(request))
  const first = cursor ? all.findIndex(({ name }) => name === cursor) : 0
  if (first < 0) throw new Refusal('not_found', 'This cursor is not valid. List again from the start.')
  const kind = kindOfList(listing.method)
  if (kind) for (const listener of visit.party.listeners) listener.listed(kind)

  const parts = await Promise.all(all.slice(first).map((member) => partOf(visit, member, listing, request)))
  const gaps = parts.flatMap(({ server, gap }) => (gap ? { server, gap } : []))
  const { caller, arrival } = visit.call
  for (const { server, gap } of gaps.filter((one) => !isLack(one.gap))) {
    const about = { user: caller.user.id, server, method: listing.method, requestId: arrival.id }
    runtime.audit.refusal('member.missed', { ...about, reason: gap.reason, detail: gap.details.detail })
  }
  if (gaps[0] && gaps.length === all.length && !gaps.some(({ gap }) => isLack(gap))) throw gaps[0].gap

  let bytes = 0
  const end = parts.findIndex(({ entries }, at) => {
    bytes += entries.length
    return at > 0 && bytes > runtime.config.limits.list
  })
  const page = (end < 0 ? parts : parts.slice(0, end)).map(({ entries }) => entries).filter(Boolean)
  const missing = [
    ...gaps.map(({ server, gap }) => ({ server, reason: gap.message })),
    ...openTo(visit.call).flatMap(([member]) =>
      hasAgreedTo(caller, member) ? [] : { server: member.server.name, reason: signInAgain(member) },
    ),
  ]
  const rest = JSON.stringify({
    nextCursor: parts[end]?.server,
    _meta: missing.length > 0 ? { [MISSING_KEY]: missing } : undefined,
  })
  return listFor(request, [`"${listing.key}":[${page}]`, ...splitItems(rest)].join())
}
