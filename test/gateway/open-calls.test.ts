import { expect, test } from 'vitest'
import { createOpenCalls } from '../../src/gateway/open-calls.ts'
import { SECOND, TestClock } from '../support/clock.ts'

function manyOpen() {
  const clock = new TestClock()
  const openCalls = createOpenCalls(clock)
  const calls = Array.from({ length: 200 }, () => ({
    ticks: 0,
    reviews: 0,
    tick() {
      this.ticks++
    },
    review() {
      this.reviews++
    },
  }))
  for (const call of calls) openCalls.add(call)
  return { clock, openCalls, calls }
}

test('many open calls are seen to a few at a time, and one that ends meanwhile is left alone', async () => {
  const { clock, openCalls, calls } = manyOpen()
  clock.advance(10 * SECOND)
  const notYet = calls.filter(({ ticks }) => ticks === 0)
  expect(notYet.length).toBeGreaterThan(100)
  const ended = notYet[50]
  openCalls.remove(ended)
  await expect.poll(() => calls.filter(({ ticks, reviews }) => ticks !== 1 || reviews !== 1)).toEqual([ended])
  expect(ended).toMatchObject({ ticks: 0, reviews: 0 })
})

test('no load puts the review of an open call off for more than a second', () => {
  const { clock, calls } = manyOpen()
  clock.advance(10 * SECOND)
  clock.advance(SECOND)
  expect(calls.filter(({ reviews }) => reviews !== 1)).toEqual([])
})
