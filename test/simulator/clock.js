import { setImmediate } from 'node:timers'

const turn = () => new Promise((resolve) => setImmediate(resolve))

/** Fake time. Events run one at a time, in order, and each one's promises settle before the next. */
export class Clock {
  now = 0
  /** Latest first. */
  #events = []

  after(delay, run) {
    const event = { at: this.now + delay, run }
    let index = this.#events.length
    while (index > 0 && this.#events[index - 1].at <= event.at) index--
    this.#events.splice(index, 0, event)
    return () => {
      event.run = undefined
    }
  }

  async runFor(duration) {
    const end = this.now + duration
    await turn()
    for (let sameMoment = 0; this.#events.at(-1)?.at <= end; ) {
      const { at, run } = this.#events.pop()
      if (!run) continue
      sameMoment = at === this.now ? sameMoment + 1 : 0
      if (sameMoment > 100_000) throw new Error('Events go on without time passing')
      this.now = at
      run()
      await turn()
    }
    this.now = end
  }
}
