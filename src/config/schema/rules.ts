import { z } from 'zod'
import { compileCondition } from '../condition.ts'
import {
  duration,
  durationOrZero,
  flag,
  integer,
  mapOf,
  name,
  rate,
  scopeName,
  switchable,
  text,
  withShortForm,
} from './values.ts'

export const DENY = 'deny'

const condition = text.transform((value, context) => {
  try {
    return compileCondition(value)
  } catch (error) {
    context.issues.push({ code: 'custom', message: (error as Error).message, input: value })
    return z.NEVER
  }
})

const metered = {
  scope: scopeName.describe('The scope that the rule asks for, or `deny`.'),
  cost: integer(0).optional().describe("Credits that each call takes from the user's allowance."),
  rateLimit: rate.optional().describe('Calls by one user, of all that the rule matches together.'),
}

const ruleOf = <Shape extends z.ZodRawShape>(shape: Shape) =>
  withShortForm(z.string(), (scope) => ({ scope }), z.strictObject(shape))

const conditional = {
  ...metered,
  when: condition.optional().describe('A CEL condition over `args`, `user` and `client` that must hold.'),
}
const logArgs = z
  .array(text)
  .max(20)
  .optional()
  .describe('Arguments to write into the audit line, each cut to 200 characters.')

export const approval = z.strictObject({
  by: z
    .array(name)
    .min(1, 'Name a role, or remove the key.')
    .optional()
    .describe('Somebody else who holds one of these roles must agree. Default: the caller, in a browser.'),
  when: condition
    .optional()
    .describe('A CEL condition. Approval is needed if it is true or fails to evaluate. Default: always.'),
  ttl: duration.prefault('15m').describe('How long a request waits for its decision, and an approval for its call.'),
  wait: durationOrZero.prefault('30s').describe('How long a repeated call waits for the decision.'),
})

const rule = ruleOf(conditional)
const promptRule = ruleOf({ ...conditional, logArgs })
const toolRule = ruleOf({
  ...conditional,
  logArgs,
  approve: switchable(approval).describe('A person must approve each call: `true`, or a map.'),
})
const httpRule = ruleOf({
  ...metered,
  cookie: flag.optional().describe("Also accept a browser's sign-in cookie, with its CSRF token."),
})

export const rules = mapOf(text, rule).prefault({})
export const promptRules = mapOf(text, promptRule).prefault({})
export const toolRules = mapOf(text, toolRule).prefault({})

export const httpRules = mapOf(
  z
    .string()
    .regex(
      /^(GET|HEAD|POST|PUT|PATCH|DELETE|\*) \/[^\s?#]*$/,
      'Write a method or *, then a path, as in "GET /v1/notes/*".',
    ),
  httpRule,
).prefault({})

export type Rule = z.output<typeof toolRule> & z.output<typeof httpRule>
export type ApprovalRule = z.output<typeof approval>
