export { type BackedUp, type BackupOptions, backup } from './backup.js'
export { type Restored, type RestoreOptions, restore } from './restore.js'
export type { Progress } from './store-logs.js'
export { type Problem, type Verified, type VerifyOptions, verify } from './verify.js'
