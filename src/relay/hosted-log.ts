import type { PlaitError } from '../base/errors.js'
import { LOCAL, WIRE } from '../base/limits.js'
import type { Runtime } from '../base/runtime.js'
import { ignore } from '../base/waiting.js'
import type { Log } from '../log/log.js'
import type { Hub } from '../sync/hub.js'
import { Topic } from '../sync/topic.js'

export interface HostedContext {
  hub: Hub
  runtime: Runtime
  idleMs: number
  rejected(log: Log, error: PlaitError, peerId: string): void
  report(error: PlaitError): void
}

/** A log that a relay has in memory. It builds no view, so it needs neither the type nor any key. */
export class HostedLog {
  readonly log: Log
  readonly #context: HostedContext
  readonly #topic: Topic
  readonly #idle: () => void
  readonly #watchers = new Set<() => void>()
  readonly #stopWaitingForUpstream: () => void
  #waitsForUpstream = true
  #cancelIdle: (() => void) | undefined
  #stopped = false

  /** `idle` is called when no device has wanted the log for a while. */
  constructor(log: Log, context: HostedContext, idle: () => void) {
    const { hub, runtime, report } = context
    this.log = log
    this.#context = context
    this.#idle = idle
    if (log.damage) report(log.damage)
    log.observe({ grew: ignore, reset: (damage) => damage && report(damage) })
    const listener = {
      joined: ignore,
      rejected: (error: PlaitError, peerId: string) => context.rejected(log, error, peerId),
      failed: report,
      changed: () => this.#notify(),
      settle: () => this.fetched(),
    }
    this.#topic = new Topic(log, listener)
    this.#topic.hops = hub.demandFor(log.manifest.id)
    hub.attach(this.#topic)
    this.#stopWaitingForUpstream = runtime.setTimer(LOCAL.upstreamWaitMs, () => {
      this.#waitsForUpstream = false
      this.#notify()
    })
    this.demandChanged()
  }

  get isWanted(): boolean {
    return this.#topic.hops < WIRE.hops
  }

  demandChanged(): void {
    const { hub, runtime, idleMs } = this.#context
    hub.setHops(this.#topic, hub.demandFor(this.log.manifest.id))
    this.#notify()
    if (this.isWanted) {
      this.#cancelIdle?.()
      this.#cancelIdle = undefined
      return
    }
    this.#cancelIdle ??= runtime.setTimer(idleMs, async () => {
      const mine = this.#cancelIdle
      await this.quiet()
      if (this.#cancelIdle === mine && !this.#stopped) this.#idle()
    })
  }

  /** Resolves once the relays that this one dials have sent what they have, or have had their time. */
  fetched(): Promise<void> {
    return this.#until(() => !this.#waitsForUpstream || !this.#isFetching())
  }

  /** Resolves when nothing is on its way to or from another relay, or a device wants the log. */
  quiet(): Promise<void> {
    return this.#until(() => this.isWanted || !this.#topic.some(({ busy }) => busy))
  }

  async stop(): Promise<void> {
    this.#stopped = true
    this.#cancelIdle?.()
    this.#stopWaitingForUpstream()
    this.#context.hub.detach(this.#topic)
    this.#notify()
    await this.log.close()
  }

  /** A log that was just loaded may be behind the relays that this one dials. */
  #isFetching(): boolean {
    return this.#topic.some(({ link, phase, caughtUp }) => link.dialed && phase !== 'paused' && !caughtUp)
  }

  #until(test: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      const check = (): void => {
        if (!this.#stopped && !test()) return
        this.#watchers.delete(check)
        resolve()
      }
      this.#watchers.add(check)
      check()
    })
  }

  #notify(): void {
    for (const check of this.#watchers) check()
  }
}
