import { readFileSync } from 'node:fs'
import { Command } from 'commander'
import { addAccessCommands } from './commands/access.js'
import { addAccountCommands } from './commands/account.js'
import { addBackupCommands } from './commands/backups.js'
import { addErasureCommands } from './commands/erasure.js'
import { addFileCommands } from './commands/files.js'
import { addFindCommand } from './commands/find.js'
import { addHistoryCommands } from './commands/history.js'
import { addTransferCommands } from './commands/import-export.js'
import { addInviteCommands } from './commands/invites.js'
import { addLogCommand } from './commands/log.js'
import { addStoreCommands } from './commands/stores.js'
import { addSyncCommands } from './commands/syncing.js'
import { addValueCommands } from './commands/values.js'
import { addWorkspaceCommands } from './commands/workspace.js'
import { takesDirectory } from './flags.js'
import { printableLines } from './output.js'
import { addRelayCommand } from './relay/command.js'

const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as {
  version: string
}

/** The value of a misspelt flag may be a secret. */
const withoutValue = (text: string): string => text.replace(/^(error: unknown option '[^=']*)=.*'/s, "$1'")

export const program = takesDirectory(new Command('plaitdb').version(version))
  .description('A peer-to-peer replicated log store. Each command has --help, with examples.')
  .showHelpAfterError('Run it with --help to see the options.')
  .configureOutput({ outputError: (text, write) => write(`${printableLines(withoutValue(text).trimEnd())}\n`) })

const GROUPS = {
  'Stores:': [
    addStoreCommands,
    addValueCommands,
    addFindCommand,
    addLogCommand,
    addHistoryCommands,
    addErasureCommands,
  ],
  'Devices:': [addSyncCommands, addAccessCommands, addInviteCommands, addRelayCommand],
  'People:': [addAccountCommands, addWorkspaceCommands],
  'Files:': [addFileCommands, addTransferCommands, addBackupCommands],
}
for (const [heading, adders] of Object.entries(GROUPS)) for (const add of adders) add(program.commandsGroup(heading))
