import type { IncomingMessage, ServerResponse } from 'node:http'
import { inOrder } from '../../base/containers/topological-sort.js'
import { describe, isStorageFault, PlaitError } from '../../base/errors.js'
import { checkFunction, checkOptions, checkText, invalidArgument } from '../../base/options/arguments.js'
import { redacted } from './admission.js'
import type { Middleware } from './types.js'

/** Runs the middleware, and then `last` unless one has answered. */
export type Pipeline = (request: IncomingMessage, response: ServerResponse, last: () => unknown) => void

/** A step that fails is reported, and its request gets a 500. */
export function pipelineOf(builtIn: Middleware[], given: unknown = [], report: (error: PlaitError) => void): Pipeline {
  if (!Array.isArray(given)) throw invalidArgument('middleware', 'an array', given)
  for (const one of given) {
    const { id, process } = checkOptions<Middleware>('A middleware', one)
    checkFunction(`\`process\` of ${describe(checkText('The id of a middleware', id))}`, process)
  }
  const steps = inOrder<Middleware>('middleware', [...builtIn, ...given], ({ id }) => id)
  return (request, response, last) => {
    const run = async (at: number): Promise<void> => {
      const step: Middleware | undefined = steps[at]
      const fail = (cause: unknown): void => {
        const what = step ? `The middleware ${describe(step.id)}` : 'A request'
        report(cause instanceof PlaitError && isStorageFault(cause) ? cause : redacted(cause, what, request))
        if (!response.headersSent)
          response.writeHead(500, { 'content-type': 'text/plain' }).end('The relay failed. Its log says why\n')
        else if (!response.writableEnded) response.destroy()
      }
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
