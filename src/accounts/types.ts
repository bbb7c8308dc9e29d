import type { GrantableRole, Role } from '../access/roles.js'
import type { WaitOptions } from '../base/async/waiting.js'
import type { PlaitError } from '../base/errors.js'
import type { PeerTarget } from '../transport/target.js'

/** One of an account's devices. `id` is that peer's `identity.id`. */
export interface DeviceInfo {
  id: string
  name: string
}

export interface WorkspaceInfo {
  address: string
  name: string
}

/** An account in a workspace. */
export interface Member {
  id: string
  name: string
  role: Role
}

export interface StoreListing {
  name: string
  type: string
  address: string
}

/** A link for a new device. */
export interface DeviceLink {
  id: string
  expires: Date
  /** The id of the device, or for an invite the account, that has used it. */
  usedBy: string | null
  /** Set if others used it too, while no device that could close it was online. */
  alsoUsedBy?: string[]
}

/** An invite to a workspace. */
export interface WorkspaceInvite extends DeviceLink {
  role: GrantableRole
}

/** What a link says of itself. Nothing proves it until the link is used. */
export interface LinkInfo {
  kind: 'device' | 'workspace'
  /** The name of the account or the workspace. */
  name: string
  expires: Date
  /** The URLs that `join` connects to, with their tokens. */
  peers: string[]
}

/** How many of a workspace's stores a removal has reached. */
export interface RemovalProgress {
  done: number
  total: number
}

/** The options of a call that makes a link. */
export interface LinkOptions extends WaitOptions {
  /** Milliseconds until it expires. The default is a day for a device, and a week for an invite. */
  expiresIn?: number
  /** Where the joiner should connect. The default is where this peer is connected, and where it listens. */
  peers?: readonly PeerTarget[]
}

/** The options of a call that may need a recovery phrase. */
export interface PhraseOptions extends WaitOptions {
  phrase?: string | readonly string[]
}

/** The events of an account, with their arguments. */
export interface AccountEvents {
  /** Its name, devices, links or workspaces may have changed. */
  change: []
  /** Another device has made or joined a workspace, or this one has. */
  workspace: [workspace: WorkspaceInfo]
  /** This device was removed from the account. */
  removed: []
  error: [error: PlaitError]
}

/** The events of a workspace, with their arguments. */
export interface WorkspaceEvents {
  /** Its name, members, invites or stores may have changed. */
  change: []
  /** There is a new store that this account may read. */
  store: [store: StoreListing]
  /** This account was removed from the workspace, or this device from the account. */
  removed: []
  /** A removal that this device carries out has reached one more store. */
  progress: [progress: RemovalProgress]
  error: [error: PlaitError]
}
