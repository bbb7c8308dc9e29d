export type { Problem } from './audit.js'
export { type BackedUp, type BackupOptions, backup, type Progress } from './backup.js'
export { type Restored, type RestoreOptions, restore } from './restore.js'
export { type Verified, type VerifyOptions, verify } from './verify.js'
