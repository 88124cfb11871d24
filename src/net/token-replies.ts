// openid-client holds a token reply to the letter of RFC 6749, and few vendors keep to that.
import { isObject } from '../base/untrusted.ts'
import type { Fetch } from './fetch.ts'

const textOf = (value: unknown) => (typeof value === 'string' && value !== '' ? value : undefined)

function secondsOf(value: unknown): number | undefined {
  const seconds = typeof value === 'number' ? value : Number(textOf(value))
  return seconds > 0 && Number.isFinite(seconds) ? seconds : undefined
}

function fieldsIn(text: string): Record<string, unknown> {
  try {
    const json: unknown = JSON.parse(text)
    return isObject(json) ? json : {}
  } catch {
    return Object.fromEntries(new URLSearchParams(text))
  }
}

/** Gives the token endpoint's replies in their standard form. An ID token is dropped: only the access is wanted. */
export function readingLiberally(send: Fetch, tokenEndpoint = ''): Fetch {
  return async (url, init) => {
    const response = await send(url, init)
    // A 304 can have no body.
    const isReply = response.status < 500 && response.status !== 429 && response.status !== 304
    if (String(url) !== URL.parse(tokenEndpoint)?.href || !isReply) return response
    const fields = fieldsIn(await response.text())
    // Slack puts a user's token one level down.
    const tokens = !fields.access_token && isObject(fields.authed_user) ? fields.authed_user : fields
    const [access_token, error] = [textOf(tokens.access_token), textOf(fields.error)]
    if (response.ok && access_token) {
      return Response.json({
        access_token,
        token_type: 'Bearer',
        expires_in: secondsOf(tokens.expires_in),
        refresh_token: textOf(tokens.refresh_token),
      })
    }
    return error
      ? Response.json({ error }, { status: 400 })
      : Response.json({}, { status: response.ok ? 200 : response.status })
  }
}
