import type { PlaitError } from '../base/errors.js'

/** A part of a store that keeps state of its own beside the view. */
export interface StoreExtension {
  /** The first view has been built. What it holds is the starting state, and is not reported as a change. */
  opened?(): void
  /**
   * The view has changed, or was replaced. This is called before the `change` event, with the same `changes` if anyone
   * listens to that.
   */
  onViewUpdated(changes: unknown[] | undefined, local: boolean): void
  /** No further write is accepted. */
  closing(reason: PlaitError): void
  /** A peer that has the store open was found. */
  joined?(): void
  signalled?(bytes: Uint8Array): void
  /**
   * The extension shows edits that are not in the log yet, so the store is not `synced`. Call `checkStatus` when this
   * changes.
   */
  readonly hasUnsavedEdits?: boolean
  /** Stores those edits. */
  flush?(): Promise<void>
}
