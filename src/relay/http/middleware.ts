import type { IncomingMessage, ServerResponse } from 'node:http'
import { inOrder } from '../../base/containers/dependency-order.js'
import { describe } from '../../base/errors.js'
import { checkFunction, checkOptions, checkText, invalidArgument } from '../../base/options/arguments.js'
import type { Middleware } from './types.js'

/** Runs the middleware, and then `last` unless one has answered. */
export type Pipeline = (request: IncomingMessage, response: ServerResponse, last: () => unknown) => void

export type Failed = (cause: unknown, what: string, request: IncomingMessage, response: ServerResponse) => void

export function pipelineOf(builtIn: readonly Middleware[], given: unknown = [], failed: Failed): Pipeline {
  if (!Array.isArray(given)) throw invalidArgument('middleware', 'an array', given)
  for (const one of given) {
    const { id, process } = checkOptions<Middleware>('A middleware', one)
    checkFunction(`\`process\` of ${describe(checkText('The id of a middleware', id))}`, process)
  }
  const steps = inOrder<Middleware>('middleware', [...builtIn, ...given], ({ id }) => id)
  return (request, response, last) => {
    const run = async (at: number): Promise<void> => {
      const step: Middleware | undefined = steps[at]
      const fail = (cause: unknown): void =>
        failed(cause, step ? `The middleware ${describe(step.id)}` : 'A request', request, response)
      let hasPassed = false
      const next = (error?: unknown): void => {
        if (hasPassed) return
        hasPassed = true
        if (error) fail(error)
        else if (!response.writableEnded) void run(at + 1)
      }
      try {
        await (step ? step.process(request, response, next) : last())
      } catch (error) {
        fail(error)
      }
    }
    void run(0)
  }
}
