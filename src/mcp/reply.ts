/** What a server sent cannot be checked, and so is not relayed. The message completes "The server cannot be relayed:". */
export class UnreadableReply extends Error {}

export const notJson = () => new UnreadableReply('its reply is not valid JSON')

export function parseReply(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    throw notJson()
  }
}

/** For where servers print banners and stray logs among their messages. */
export function parseOrSkip(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}

/** A parsed id or progress token as a map key. A large number rounds alike whether or not the server rounded it. */
export const keyOf = (id: unknown) => (typeof id === 'string' || typeof id === 'number' ? JSON.stringify(id) : '')

export const keyOfText = (id: string) => keyOf(parseOrSkip(id))
