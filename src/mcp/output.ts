import { allOf, andThen, type Later } from '../base/later.ts'
import type { Bytes } from './bytes.ts'

/** A string much longer than this gets memory of its own from the kernel, which can cost as much as parsing it. */
export const PIECE_BYTES = 96 * 1024

/** Long text that goes to the socket without ever being one string. Whatever needs it whole can take it as text. */
export class Pieces {
  readonly all: readonly Bytes[]
  readonly length: number

  constructor(all: readonly Bytes[]) {
    this.all = all
    this.length = all.reduce((sum, { length }) => sum + length, 0)
  }

  toString(): Bytes {
    return this.all.join('')
  }
}

/** What is on its way to a client. */
export type Output = Bytes | Pieces

const piecesOf = (output: Output) => (typeof output === 'string' ? [output] : output.all)

export function concat(first: Output, second: Output): Output {
  if (typeof first === 'string' && typeof second === 'string') return first + second
  const [before, [next = '', ...after]] = [piecesOf(first), piecesOf(second)]
  return new Pieces([...before.slice(0, -1), (before.at(-1) ?? '') + next, ...after])
}

export function joined(first: Later<Output>, second: Later<Output>): Later<Output> {
  if (!(first instanceof Promise || second instanceof Promise)) return concat(first, second)
  return andThen(allOf([first, second]), (both) => both.reduce(concat))
}

/** The first piece, of at most `PIECE_BYTES`, and the rest. */
export function firstPiece(output: Output): [Bytes, Output] {
  const [first = '', ...others] = piecesOf(output)
  const rest = first.length > PIECE_BYTES ? [first.slice(PIECE_BYTES), ...others] : others
  return [first.slice(0, PIECE_BYTES), rest.length > 1 ? new Pieces(rest) : (rest[0] ?? '')]
}

export const eachPiece = (output: Output, change: (piece: Bytes) => Bytes): Output =>
  typeof output === 'string' ? change(output) : new Pieces(output.all.map(change))
