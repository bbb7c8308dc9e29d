import { ignore } from '../base/async/waiting.js'
import { messageOf, PlaitError } from '../base/errors.js'
import { LOCAL } from '../base/limits.js'
import type { ClockReading } from '../base/remote-clock.js'
import { backOffMs, type Runtime } from '../base/runtime.js'
import type { Link, LinkObserver } from '../sync/link/link.js'
import type { SyncManager } from '../sync/sync-manager.js'
import { type Target, urlWithToken } from './target.js'
import type { Transport } from './transport.js'

/** `connecting` lasts until the first try ends. An `offline` connection is tried again; a `refused` one is not. */
export type ConnectionStatus = 'connecting' | 'online' | 'offline' | 'refused'

export interface DialerContext {
  runtime: Runtime
  transport: Transport
  /** That of the dialer which this one replaces. */
  relayClock: ClockReading | undefined
  loadSyncManager(): Promise<SyncManager>
  changed(dialer: Dialer, before: ConnectionStatus): void
  clockRead(link: Link, syncManager: SyncManager): void
}

/** Keeps one outgoing connection up. */
export class Dialer {
  readonly target: Target
  status: ConnectionStatus = 'connecting'
  /** Why the last try or connection ended. */
  error: PlaitError | undefined
  link: Link | undefined
  /** What the clock of a relay at this target last said. It outlasts the connection. */
  relayClock: ClockReading | undefined
  readonly #context: DialerContext
  #attempts = 0
  #refusals = 0
  #cancelTimer: () => void = ignore
  #stopped = false

  constructor(target: Target, context: DialerContext) {
    this.target = target
    this.relayClock = context.relayClock
    this.#context = context
    void this.#dial()
  }

  async stop(reason: PlaitError): Promise<void> {
    this.#stopped = true
    this.#cancelTimer()
    this.link?.close(reason)
    await this.link?.ended
  }

  async #dial(): Promise<void> {
    const { runtime, loadSyncManager, transport } = this.#context
    const syncManager = await loadSyncManager().catch((error: PlaitError) => error)
    if (this.#stopped) return
    if (syncManager instanceof PlaitError) return this.#lost(syncManager)
    let late = false
    this.#cancelTimer = runtime.setTimer(LOCAL.handshakeMs, () => {
      late = true
      this.#lost(new PlaitError('TIMEOUT', 'The token function did not answer'))
    })
    const url = await urlWithToken(this.target).catch(
      (cause: unknown) => new PlaitError('UNREACHABLE', `The token function failed: ${messageOf(cause)}`, { cause }),
    )
    if (late || this.#stopped) return
    this.#cancelTimer()
    if (url instanceof PlaitError) return this.#lost(url)
    const observer: LinkObserver = {
      ready: (link) => this.#ready(link, syncManager),
      clockRead: (link) => this.#clockRead(link, syncManager),
      closed: (link, reason) => this.#closed(link, reason),
    }
    try {
      this.link = syncManager.accept(transport.dial(url), true, observer, this.target.scope)
    } catch (cause) {
      this.#lost(new PlaitError('UNREACHABLE', 'The platform refused to open this URL', { cause }))
    }
  }

  #ready(link: Link, syncManager: SyncManager): void {
    // A peer that accepts and then drops every connection must not reset the back-off.
    this.#cancelTimer = this.#context.runtime.setTimer(LOCAL.stableLinkMs, () => {
      this.#attempts = 0
    })
    this.#refusals = 0
    this.error = undefined
    this.relayClock = link.isRelay ? link.clock : undefined
    this.#become('online')
    this.#clockRead(link, syncManager)
  }

  #clockRead(link: Link, syncManager: SyncManager): void {
    if (link.isRelay) this.relayClock = link.clock
    this.#context.clockRead(link, syncManager)
  }

  #closed({ hasCarriedEntries }: Link, reason: PlaitError): void {
    // A link that is often cut, but carries entries in between, is worth trying again soon.
    if (hasCarriedEntries && reason.code === 'UNREACHABLE') {
      this.#attempts = Math.min(this.#attempts, LOCAL.attemptsAfterProgress)
    }
    this.#lost(reason)
  }

  #lost(reason: PlaitError): void {
    const { runtime } = this.#context
    this.#cancelTimer()
    this.error = new PlaitError(reason.code, `${this.target.label}: ${reason.message}`, { cause: reason.cause })
    // A function may give a fresh token, so it gets a few more tries.
    const mayRenew = typeof this.target.token === 'function' && this.#refusals < LOCAL.retriesAfterRefusal
    if (reason.code === 'UNAUTHORIZED') this.#refusals++
    const refused = reason.code === 'UNSUPPORTED' || (reason.code === 'UNAUTHORIZED' && !mayRenew)
    if (!refused && !this.#stopped) {
      this.#cancelTimer = runtime.setTimer(backOffMs(runtime, this.#attempts++), () => void this.#dial())
    }
    this.#become(refused ? 'refused' : 'offline')
  }

  #become(status: ConnectionStatus): void {
    const before = this.status
    this.status = status
    this.#context.changed(this, before)
  }
}
