/** Work that yields whatever it may have to wait for, and gets back the value. */
export type MaybeAsync<T> = Generator<unknown, T, never>

/** A value, or the promise of one. */
export type Eventual<T> = T | Promise<T>

export const isThenable = (value: unknown): value is PromiseLike<unknown> =>
  typeof (value as PromiseLike<unknown> | undefined)?.then === 'function'

/** Like `await`, with its type, for use after `yield*`. */
export function* settle<T>(value: T | PromiseLike<T>): MaybeAsync<T> {
  return yield value
}

/** Work that has nothing left to do. */
// biome-ignore lint/correctness/useYield: it is for callers that take any work.
export function* done<T>(value: T): MaybeAsync<T> {
  return value
}

/** Runs the work synchronously until it yields a promise. So hooks that do not wait cannot reorder calls. */
export function runMaybeAsync<T>(steps: MaybeAsync<T>, first = steps.next()): T | Promise<T> {
  let step = first
  while (!step.done && !isThenable(step.value)) step = steps.next(step.value as never)
  if (step.done) return step.value
  return Promise.resolve(step.value).then(
    (value) => runMaybeAsync(steps, steps.next(value as never)),
    (error: unknown) => runMaybeAsync(steps, steps.throw(error)),
  )
}
