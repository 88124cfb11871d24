// What a member says, in the hub's names. This comes after the member's own filter, which knows only the real ones.

import { andThen } from '../../base/later.ts'
import { isObject } from '../../base/untrusted.ts'
import { type Bytes, toBytes, toText } from '../../mcp/bytes.ts'
import { RELATED_TASK_KEY } from '../../mcp/envelope.ts'
import { reviseMembers, splitItems, textAt, withTextAt } from '../../mcp/json-text.ts'
import { reviseEach } from '../../mcp/list.ts'
import type { Entry } from '../../mcp/list-entries.ts'
import { type Edit, isListEdit, type StreamingEdit, type ValueEdit } from '../../mcp/member-editor.ts'
import type { FilterRules } from '../../mcp/message-filter.ts'
import { LISTINGS, type Listing } from '../../mcp/methods.ts'
import { editPaths, PathEditor, type Paths } from '../../mcp/path-editor.ts'
import { parseOrSkip } from '../../mcp/reply.ts'
import type { NameKind } from '../../policy/hub-names.ts'
import { judge } from '../../policy/verdict.ts'
import type { Parsed } from '../parsed.ts'
import type { Standing } from '../relay/relay.ts'

const LISTED = new Map(Array.from(LISTINGS.values(), (listing) => [listing.key.toLowerCase(), listing]))

const atHub = ({ endpoint: { member, server } }: Parsed, kind: NameKind, name: string) =>
  member?.names.atHub(server.name, kind, name)

function pathsIn(call: Parsed, key: string): Paths | undefined {
  const uri = (own: string) => atHub(call, 'resource', own)
  const taskid = (own: string) => atHub(call, 'task', own)
  const block = { uri, resource: { uri } }
  switch (key) {
    case 'content':
      return { '*': block }
    case 'contents':
      return { '*': { uri } }
    case 'messages':
      return { '*': { content: { ...block, '*': block } } }
    case 'skill':
      return { uri, resources: { '*': { uri } } }
    case 'taskid':
      return taskid
    case 'task':
      return { taskid }
    // A finished task holds its tool's result.
    case 'result':
      return { content: { '*': block } }
  }
  return undefined
}

/** An App's link is removed if the caller could not read it. */
function revisedMeta(call: Parsed, meta: string): string {
  const link = (value: string) => {
    const own = parseOrSkip(value)
    if (typeof own !== 'string') return value
    const { outcome } = judge(call.endpoint, call.caller, { kind: 'resource', name: own })
    return outcome === 'allow' || outcome === 'step_up' ? JSON.stringify(atHub(call, 'resource', own)) : undefined
  }
  return reviseMembers(meta, (key, value) => {
    if (key === 'ui/resourceUri' || key === 'openai/outputTemplate') return link(value)
    if (key === 'ui') return reviseMembers(value, (inner, text) => (inner === 'resourceUri' ? link(text) : text))
    return key === RELATED_TASK_KEY ? editPaths(value, { taskid: (own) => atHub(call, 'task', own) }) : value
  })
}

/** An entry whose name would lead elsewhere is left out, and so are all that have one name. */
function renamed(call: Parsed, { kind, nameKey, key }: Listing, entries: readonly Entry[]): Entry[] {
  const seen = new Set<string>()
  const repeated = new Set<string>()
  function rename(name: string, entry: string) {
    const shown = atHub(call, kind, name)
    if (shown === undefined) return undefined
    if (seen.has(name)) repeated.add(name)
    seen.add(name)
    return reviseMembers(entry, (member, value) => {
      if (member === nameKey) return JSON.stringify(shown)
      if (member === 'resources' && key === 'skills') return editPaths(value, pathsIn(call, 'contents') ?? {})
      return member === '_meta' ? revisedMeta(call, value) : value
    })
  }
  return reviseEach(reviseEach(entries, rename), (name, entry) => (repeated.has(name) ? undefined : entry))
}

const after =
  (first: ValueEdit | undefined, second: (value: string) => string): ValueEdit =>
  (value) =>
    andThen(first ? first(value) : value, (edited) => edited && second(edited))

const piped = (first: StreamingEdit, second: PathEditor): StreamingEdit => ({
  push: (part) => second.push(first.push(part)),
  end: () =>
    andThen(first.end(), (rest) => (rest === undefined ? undefined : second.push(String(rest)) + second.end())),
})

function editOfResult(call: Parsed, key: string, own: Edit | undefined): Edit | undefined {
  if (isListEdit(own)) {
    const listing = LISTED.get(key)
    return listing
      ? { ...own, revise: (entries) => andThen(own.revise(entries), (shown) => renamed(call, listing, shown)) }
      : own
  }
  const paths = pathsIn(call, key)
  if (paths && typeof own !== 'function') return own ? piped(own, new PathEditor(paths)) : new PathEditor(paths)
  if (typeof own === 'object') return own
  if (paths) return after(own, (value) => editPaths(value, paths))
  return key === '_meta' ? after(own, (meta) => revisedMeta(call, meta)) : own
}

/** Two members may give one id, so each is marked with whose it is. */
function marked(call: Parsed, text: string, path: string[]): string {
  const own = textAt(text, path)
  return own === undefined ? text : withTextAt(text, path, JSON.stringify(`${call.mark?.()}:${own}`))
}

function revisedNotice(call: Parsed, text: string): string {
  const json = parseOrSkip(text)
  if (Array.isArray(json)) return `[${splitItems(text).map((item) => revisedNotice(call, item))}]`
  if (!isObject(json) || typeof json.method !== 'string') return text
  const uri = (own: string) => atHub(call, 'resource', own)
  const taskid = (own: string) => atHub(call, 'task', own)
  const _meta = { [RELATED_TASK_KEY.toLowerCase()]: { taskid } }
  // A question's own `taskId` is of a task that the client runs.
  if (json.id !== undefined)
    return marked(call, marked(call, editPaths(text, { params: { _meta } }), ['id']), [
      'params',
      '_meta',
      'progressToken',
    ])
  if (json.method === 'notifications/cancelled') return marked(call, text, ['params', 'requestId'])
  const notifications = { resourcesubscriptions: { '*': uri }, taskids: { '*': taskid } }
  return editPaths(text, { params: { uri, taskid, _meta, notifications, result: pathsIn(call, 'result') ?? {} } })
}

export function withHubNames(rules: FilterRules, standing: () => Standing): FilterRules {
  const inHubNames: Partial<FilterRules> = {
    edits(section, key) {
      const own = rules.edits(section, key)
      return section === 'result' ? editOfResult(standing().call, key, own) : own
    },
    reviseNotices: (text: Bytes) => toBytes(revisedNotice(standing().call, toText(text))),
    reviseEventId: (id) => `${standing().call.mark?.()}:${id}`,
  }
  return Object.assign({}, rules, inHubNames)
}
