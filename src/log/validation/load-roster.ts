import { Permissions } from '../../access/permissions.js'
import { onDemand } from '../../base/on-demand.js'

const load = onDemand('accounts', () => import('../../access/roster/index.js'))

/** `Permissions` answers at once, so this must have settled before it is asked about a log that has statements. */
export async function loadRoster(): ReturnType<typeof load> {
  const loaded = await load()
  Permissions.Roster = loaded.Roster
  return loaded
}
