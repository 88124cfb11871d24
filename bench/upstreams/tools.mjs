// Tools as a server for a large API lists them, about 590 bytes each.
const VERBS = ['list', 'search', 'create', 'update', 'archive']
const THINGS = ['issue', 'invoice', 'contact', 'document', 'comment', 'project', 'release']
const STAMP = '00000000'

function tool(at, group) {
  const [verb, thing] = [VERBS[at % VERBS.length], THINGS[at % THINGS.length]]
  return {
    name: `${group}_${verb}_${thing}_${at}_${STAMP}`,
    description: `Use this to ${verb} a workspace's ${thing} records.\nPass "next" from an answer to get more. Revision ${STAMP}.`,
    inputSchema: {
      type: 'object',
      properties: {
        [`${thing}_id`]: { type: 'string', description: `The ${thing} to start from` },
        state: { type: 'string', enum: ['open', 'closed', 'all'], default: 'open' },
        labels: { type: 'array', items: { type: 'string' } },
        limit: { type: 'integer', minimum: 1, maximum: 100 + at },
      },
      required: [`${thing}_id`],
      additionalProperties: false,
    },
    annotations: { readOnlyHint: at % VERBS.length < 2, openWorldHint: false },
  }
}

/** The benchmark's rules allow a hundred groups, and no other tool. */
export const toolsOf = (count, isHidden = () => false) =>
  Array.from({ length: count }, (_, at) => tool(at, isHidden(at) ? 'hidden' : `group${(at >> 1) % 100}`))

/** The bytes of a list's result, with every other tool to be hidden. In a `new` one, each name and description is new. */
export function toolList(count) {
  const text = JSON.stringify({ tools: toolsOf(count, (at) => at % 2 === 0) })
  const bytes = Buffer.from(text)
  const places = [...text.matchAll(STAMP)].map(({ index }) => index)
  let revision = 0
  return {
    seen: () => bytes,
    new() {
      const [copy, stamp] = [Buffer.from(bytes), Buffer.from(String(++revision).padStart(STAMP.length, '0'))]
      for (const place of places) copy.set(stamp, place)
      return copy
    },
  }
}
