// For values that came from outside.

export type JsonObject = Record<string, unknown>

export const isObject = (value: unknown): value is JsonObject =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

/** Bounds somebody's text before it goes into a message or a log. Some readers of JSON refuse half a character. */
export const clip = (text: string, most = 200) => (text.length > most ? `${text.slice(0, most)}…` : text).toWellFormed()

/** As `String`, which throws for an object that has a key "toString". */
export const asText = (value: unknown) => (typeof value === 'object' ? JSON.stringify(value) : String(value))
