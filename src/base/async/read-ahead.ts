import { ignore } from './waiting.js'

/**
 * Gives the result of `work` for each item, in order, with up to `depth` of them under way. When it ends early it calls
 * `stop`, and waits for the work that it has begun.
 */
export async function* readAhead<Item, Result>(
  items: Iterable<Item>,
  depth: number,
  work: (item: Item) => Promise<Result>,
  stop: () => void = ignore,
): AsyncGenerator<Result> {
  const begun: Promise<Result>[] = []
  try {
    for (const item of items) {
      begun.push(work(item))
      begun[begun.length - 1].catch(ignore)
      if (begun.length >= depth) yield await (begun.shift() as Promise<Result>)
    }
    while (begun.length > 0) yield await (begun.shift() as Promise<Result>)
  } finally {
    if (begun.length > 0) stop()
    await Promise.allSettled(begun)
  }
}

/** Does `work` for each item, up to `depth` at once. */
export async function forEachAtOnce<Item>(
  items: Iterable<Item>,
  depth: number,
  work: (item: Item) => Promise<unknown>,
): Promise<void> {
  for await (const _ of readAhead(items, depth, work));
}
