/**
 * Bytes held as a Latin-1 string, one character each. JSON and SSE have only ASCII structure, so they can be searched
 * and cut in this form without decoding, and a chunk may end in the middle of a character.
 */
export type Bytes = string

export const BOM: Bytes = '\xEF\xBB\xBF'

const isAscii = (text: string) => Buffer.byteLength(text) === text.length
export const toBytes = (text: string): Bytes => (isAscii(text) ? text : Buffer.from(text).toString('latin1'))
export const toText = (bytes: Bytes): string => (isAscii(bytes) ? bytes : Buffer.from(bytes, 'latin1').toString())

/** A copy, for text that is kept. A slice would keep all that it was cut from in memory. */
export const detached = (text: string): string => Buffer.from(text).toString()
