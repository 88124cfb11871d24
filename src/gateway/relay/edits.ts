import { andThen, type Later } from '../../base/later.ts'
import { asText } from '../../base/untrusted.ts'
import { RELATED_TASK_KEY } from '../../mcp/envelope.ts'
import { textAt, withTextAt } from '../../mcp/json-text.ts'
import { reviseEach } from '../../mcp/list.ts'
import type { Entry } from '../../mcp/list-entries.ts'
import type { Edit, Edits, ValueEdit } from '../../mcp/member-editor.ts'
import { type RuleKind, shapeOf } from '../../mcp/methods.ts'
import { PartFilter } from '../../mcp/part-filter.ts'
import { parseReply } from '../../mcp/reply.ts'
import { listUnder, shownEntries, showsNewsOf, showsPart } from '../../policy/shown.ts'
import { mayOwn, verdictsOn } from '../checks/ownership.ts'
import type { Asker, FoundTask } from '../checks/tasks.ts'
import { NextRound } from './next-round.ts'
import type { Standing } from './relay.ts'

/** Gives the id to show for a task, or nothing if the caller is not to hear of it. */
type TaskIdEdit = (id: string) => Promise<string | undefined>

/** Applies `edit` to the task id at `path` in a value, if there is one. */
const atTaskId =
  (path: string[], edit: TaskIdEdit): ValueEdit =>
  (value) => {
    const id = parseReply(textAt(value, path) ?? 'null')
    if (typeof id !== 'string') return value
    return andThen(edit(id), (shown) =>
      shown === id ? value : shown === undefined ? undefined : withTextAt(value, path, JSON.stringify(shown)),
    )
  }

/**
 * How the members of a server's messages change on their way to one caller. Each edit asks for the `standing` when it
 * runs, so a stream that outlives a reload or a change of roles is filtered as a new one would be.
 */
export function editsFor(standing: () => Standing, child: string | undefined, wasListAsked: boolean): Edits {
  const { call, steps } = standing()
  const round = call.approval && new NextRound(steps.approval, call.approval)
  return (section, key) => {
    if (section === 'result') return editOfResult(key, standing, child, wasListAsked, round)
    return section === 'params' ? editOfNotice(key, standing, child) : undefined
  }
}

function editOfResult(
  key: string,
  standing: () => Standing,
  child: string | undefined,
  wasListAsked: boolean,
  round: NextRound | undefined,
): Edit | undefined {
  const { call, steps } = standing()
  switch (key) {
    // Even a list that lost nothing may lose something for the next caller, so no shared cache may keep it.
    case 'cachescope':
      return () => '"private"'
    case 'contents': {
      const mayBeRead = call.intent.body?.messages.some(({ method }) => !method || shapeOf(method)) ?? true
      return new PartFilter((uri) => showsPart(standing().call, uri, mayBeRead), steps.runtime.config.limits.message)
    }
    case 'taskid':
    case 'task':
      return atTaskId(key === 'task' ? ['taskId'] : [], (id) => claimed(standing(), child, id))
    case 'tasks':
      return { nameKey: 'taskId', wasAsked: wasListAsked, revise: (entries) => ownTasks(standing(), child, entries) }
    case 'requeststate':
      return (state) => noteState(standing(), child, state, round)
    case 'resulttype':
      return round && ((type) => round.sawType(parseReply(type)).then(() => type))
  }
  const shape = listUnder(key)
  if (!shape) return undefined
  return {
    nameKey: shape.nameKey,
    wasAsked: wasListAsked,
    revise: (entries) => soundAndShown(standing(), shape.kind, entries),
  }
}

function soundAndShown({ call, steps }: Standing, kind: RuleKind, entries: readonly Entry[]): Entry[] {
  const isPinned = kind === 'tool' && call.endpoint.server.pin
  return shownEntries(call, kind, isPinned ? steps.pins.filter(call, entries) : entries)
}

function editOfNotice(key: string, standing: () => Standing, child: string | undefined): Edit | undefined {
  const mentioned: TaskIdEdit = async (id) => {
    const { call, steps } = standing()
    const task = await steps.ownership.tasks.find({ call, child }, id)
    // One that nobody owns may be so new that its result is still on its way, or be the client's own.
    return task ? shownId(task, { call, child }) : id
  }
  if (key === 'uri') return (uri) => (showsNewsOf(standing().call, uri) ? uri : undefined)
  if (key === 'taskid') return atTaskId([], mentioned)
  if (key === '_meta') return atTaskId([RELATED_TASK_KEY, 'taskId'], mentioned)
  return key === 'notifications' && child ? (accepted) => withShownTaskIds(accepted, mentioned) : undefined
}

function shownId(task: FoundTask | undefined, { call }: Asker): string | undefined {
  const isShown = task?.isOwn && mayOwn(call) && verdictsOn(task, call).every(({ outcome }) => outcome === 'allow')
  return isShown ? task.idAtClient : undefined
}

async function claimed({ call, steps }: Standing, child: string | undefined, id: string): Promise<string> {
  const { tasks } = steps.ownership
  const isAboutKnownTasks = call.intent.body?.messages.every(({ method }) => method?.startsWith('tasks/'))
  if (!isAboutKnownTasks) return tasks.claim({ call, child }, id)
  return (child && (await tasks.find({ call, child }, id))?.idAtClient) || id
}

async function ownTasks({ call, steps }: Standing, child: string | undefined, entries: readonly Entry[]) {
  const asker = { call, child }
  const listed = entries.flatMap(({ name }) => name ?? [])
  const found = await Promise.all(listed.map((id) => steps.ownership.tasks.find(asker, id)))
  const shown = new Map(listed.map((id, at) => [id, shownId(found[at], asker)]))
  function revise(id: string, entry: string) {
    const shownAs = shown.get(id)
    return shownAs === undefined || shownAs === id
      ? shownAs && entry
      : withTextAt(entry, ['taskId'], JSON.stringify(shownAs))
  }
  return reviseEach(entries, revise)
}

/** A subscription's acknowledgement repeats the ids that the server was given. */
async function withShownTaskIds(accepted: string, edit: TaskIdEdit): Promise<string> {
  const ids = parseReply(textAt(accepted, ['taskIds']) ?? 'null')
  if (!Array.isArray(ids)) return accepted
  const shown = await Promise.all(ids.map((id) => edit(asText(id))))
  return withTextAt(accepted, ['taskIds'], JSON.stringify(shown.filter((id) => id !== undefined)))
}

function noteState(
  { call, steps }: Standing,
  child: string | undefined,
  text: string,
  round?: NextRound,
): Later<string> {
  const [message, state] = [call.intent.body?.messages[0], parseReply(text)]
  if (!message) return text
  return Promise.all([steps.ownership.noteState({ call, child }, message, state), round?.sawState(state)]).then(
    () => text,
  )
}
