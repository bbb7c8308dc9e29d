type Task = () => Promise<void>

/**
 * Runs work one piece at a time, in call order. Jobs that wait together are run as one batch, so that they can share a
 * commit. A task runs alone: no batch reaches past it.
 */
export class BatchQueue<Job extends object> {
  /** Settles when the queue is empty again. Unset while nothing runs. */
  draining: Promise<void> | undefined
  readonly #runBatch: () => Promise<void>
  #items: (Job | Task)[] = []
  /** The index of the first item that waits. `Array.shift` would copy a long queue for each job. */
  #next = 0

  /** `runBatch` is called when a job is first in line. It takes as many jobs as it likes, and must not reject. */
  constructor(runBatch: () => Promise<void>) {
    this.#runBatch = runBatch
  }

  get isEmpty(): boolean {
    return this.#next === this.#items.length
  }

  /** The first item, unless that is a task. */
  get nextJob(): Job | undefined {
    const item = this.#items[this.#next]
    return typeof item === 'object' ? item : undefined
  }

  push(job: Job): void {
    this.#add(job)
  }

  alone<T>(task: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => this.#add(() => task().then(resolve, reject)))
  }

  /** Removes `nextJob`, and gives it. */
  take(): Job | undefined {
    const job = this.nextJob
    if (job) this.#next++
    return job
  }

  /** Returns the last `count` jobs that the running batch took to the front of the queue. */
  putBack(count: number): void {
    this.#next -= count
  }

  #add(item: Job | Task): void {
    this.#items.push(item)
    this.draining ??= this.#drain()
  }

  async #drain(): Promise<void> {
    // Jobs that are pushed together get the chance to share a batch, and none runs inside its caller.
    await undefined
    while (!this.isEmpty) {
      await (this.nextJob ? this.#runBatch() : (this.#items[this.#next++] as Task)())
      if (this.#next * 2 >= this.#items.length) {
        this.#items = this.#items.slice(this.#next)
        this.#next = 0
      }
    }
    this.draining = undefined
  }
}
