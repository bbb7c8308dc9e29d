import { useEffect, useState, useSyncExternalStore } from 'react'
import { Account } from '../accounts/account.js'
import { PeerAccount } from '../accounts/local/peer-account.js'
import type { DeviceInfo, DeviceLink, Member, StoreListing, WorkspaceInfo, WorkspaceInvite } from '../accounts/types.js'
import { Workspace } from '../accounts/workspace.js'
import { cancelAll, ignore, type WaitOptions } from '../base/async/waiting.js'
import { hasCode, toPlaitError } from '../base/errors.js'
import { systemRuntime } from '../base/runtime.js'
import type { Address } from '../log/format/address.js'
import type { PlaitDB } from '../peer/plaitdb.js'
import { type Opened, type Target, useOpened } from './open-hooks.js'
import { usePeer } from './provider.js'
import { sharing, useEvents } from './watch-hooks.js'

const CHANGES = ['change', 'removed']
const OPENING: Opened<never> = [undefined, undefined]

/** Renders again when what `read` gives has changed. */
function useField<Value>(owner: Account | Workspace | null | undefined, read: () => Value): Value {
  return useSyncExternalStore(useEvents(owner?.events, CHANGES), read, read)
}

/** Another tab may have made the account meanwhile, and no event tells of that. */
function watchReturns(returned: () => void): () => void {
  const page = globalThis as Partial<Pick<EventTarget, 'addEventListener' | 'removeEventListener'>>
  const names = ['focus', 'visibilitychange']
  for (const name of names) page.addEventListener?.(name, returned)
  return () => {
    for (const name of names) page.removeEventListener?.(name, returned)
  }
}

/**
 * The peer's account: `undefined` while it opens, and null if there is none. It renders again when the peer creates,
 * joins or recovers one, and when `name` or `removed` changes.
 */
export function useAccount(): Opened<Account | null> {
  const peer = usePeer()
  const [state, setState] = useState<{ peer: PlaitDB; opened: Opened<Account | null> }>()
  useEffect(() => {
    let isWanted = true
    let shown: Opened<Account | null> = OPENING
    const show = (...opened: Opened<Account | null>): void => {
      if (!isWanted || (opened[0] === shown[0] && opened[1] === shown[1])) return
      shown = opened
      setState({ peer, opened })
    }
    // It waits its turn behind the call that is entering the account, and so gives only one that is ready.
    const open = (): void =>
      void Account.open(peer).then(
        (account) => show(account, undefined),
        (error: unknown) => show(undefined, toPlaitError(error, 'STORAGE_FAILED', 'Cannot open the account')),
      )
    const stop = cancelAll(
      PeerAccount.of(peer).changed.watch(open),
      watchReturns(() => shown[0] || open()),
    )
    open()
    return () => {
      isWanted = false
      stop()
    }
  }, [peer])
  const opened = state?.peer === peer ? state.opened : OPENING
  const [account] = opened
  useField(account, () => account?.name)
  useRemoved(account)
  return opened
}

const openWorkspace = (account: Account, address: string | Address, options?: WaitOptions): Promise<Workspace> =>
  Workspace.open(account, address, options)

/** Opens one of the account's workspaces. It renders again when `name` or `role` changes. */
export function useWorkspace(
  account: Account | null | undefined,
  address: Target,
  options?: WaitOptions,
): Opened<Workspace> {
  const opened = useOpened(account ?? undefined, address, options, openWorkspace)
  const [workspace] = opened
  useField(workspace, () => workspace?.name)
  useField(workspace, () => workspace?.role)
  return opened
}

/** Whether this device knows that it was removed from the account, or that it has lost its place in the workspace. */
export function useRemoved(from: Account | Workspace | null | undefined): boolean {
  return useField(from, () => (from ? ('removed' in from ? from.removed : from.role === null) : false))
}

/** A link that nobody has used leaves its list when it expires, and no event tells of that. */
function nextExpiry(items: readonly object[]): number {
  const open = (items as Partial<DeviceLink>[]).filter(({ usedBy }) => usedBy === null)
  return Math.min(...open.map(({ expires }) => Number(expires)))
}

/** A relay's clock may be the one that counts, so a link that is still listed is looked at again after this long. */
const RECHECK_MS = 1000
const LONGEST_WAIT_MS = 3_600_000

/** Reads a list again after each change. It renders only when that differs, and an item that does not keeps its object. */
function useList<Owner extends Account | Workspace, Item extends object>(
  owner: Owner | null | undefined,
  list: (owner: Owner) => Promise<Item[]>,
  key: keyof Item & string,
): Item[] | undefined {
  const listen = useEvents(owner?.events, CHANGES)
  const [state, setState] = useState<{ owner: Owner; items?: Item[]; error?: unknown }>()
  useEffect(() => {
    if (!owner) return undefined
    let shown: Item[] | undefined
    /** Only the answer to the latest read counts. */
    let latest = 0
    let cancelTimer: () => void = ignore
    const show = (found: Item[]): void => {
      const items = sharing(shown, found, key)
      if (items !== shown) setState({ owner, items })
      shown = items
      const waitMs = Math.max(RECHECK_MS, nextExpiry(items) - systemRuntime.now())
      if (waitMs < Infinity) cancelTimer = systemRuntime.setTimer(Math.min(waitMs, LONGEST_WAIT_MS), read)
    }
    const read = (): void => {
      const own = ++latest
      cancelTimer()
      list(owner).then(
        (found) => own === latest && show(found),
        (error: unknown) => own === latest && !hasCode(error, 'CLOSED') && setState({ owner, error }),
      )
    }
    const stop = listen(read)
    read()
    return () => {
      latest++
      cancelTimer()
      stop()
    }
  }, [owner, list, key, listen])
  if (!state || state.owner !== owner) return undefined
  if (state.error) throw state.error
  return state.items
}

const devicesOf = (account: Account): Promise<DeviceInfo[]> => account.devices()
const linksOf = (account: Account): Promise<DeviceLink[]> => account.deviceLinks()
const workspacesOf = (account: Account): Promise<WorkspaceInfo[]> => account.workspaces()
const membersOf = (workspace: Workspace): Promise<Member[]> => workspace.members()
const invitesOf = (workspace: Workspace): Promise<WorkspaceInvite[]> => workspace.invites()
const storesOf = (workspace: Workspace): Promise<StoreListing[]> => workspace.list()

/** What `account.devices()` gives, kept up to date. */
export function useDevices(account: Account | null | undefined): DeviceInfo[] | undefined {
  return useList(account, devicesOf, 'id')
}

/** What `account.deviceLinks()` gives, kept up to date. */
export function useDeviceLinks(account: Account | null | undefined): DeviceLink[] | undefined {
  return useList(account, linksOf, 'id')
}

/** What `account.workspaces()` gives, kept up to date. */
export function useWorkspaces(account: Account | null | undefined): WorkspaceInfo[] | undefined {
  return useList(account, workspacesOf, 'address')
}

/** What `workspace.members()` gives, kept up to date. */
export function useMembers(workspace: Workspace | undefined): Member[] | undefined {
  return useList(workspace, membersOf, 'id')
}

/** What `workspace.invites()` gives, kept up to date. */
export function useInvites(workspace: Workspace | undefined): WorkspaceInvite[] | undefined {
  return useList(workspace, invitesOf, 'id')
}

/** What `workspace.list()` gives, kept up to date. */
export function useWorkspaceStores(workspace: Workspace | undefined): StoreListing[] | undefined {
  return useList(workspace, storesOf, 'address')
}
