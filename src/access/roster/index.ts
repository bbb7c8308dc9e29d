// What only a log with statements needs. It loads with the first one.

export { deviceConsent, isDeviceConsent } from './consent.js'
export { Roster } from './roster.js'
export { verifyStatements } from './statement-entry.js'
