export type { CollectionRules, Who, WriteRules } from '../database/rules/rule-set.js'
export {
  Account,
  type CreateAccountOptions,
  type NewDeviceOptions,
  type RemoveDeviceOptions,
  type RemovedDevice,
} from './account.js'
export type {
  AccountEvents,
  DeviceInfo,
  DeviceLink,
  LinkInfo,
  LinkOptions,
  Member,
  PhraseOptions,
  RemovalProgress,
  StoreListing,
  WorkspaceEvents,
  WorkspaceInfo,
  WorkspaceInvite,
} from './types.js'
export {
  Workspace,
  type WorkspaceDatabaseOptions,
  type WorkspaceInviteOptions,
  type WorkspaceStoreOptions,
} from './workspace.js'
