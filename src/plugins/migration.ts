import { describe, messageOf, PlaitError } from '../base/errors.js'
import { DATABASE } from '../base/limits.js'
import {
  checkDuration,
  checkFlag,
  checkFunction,
  checkKnownOptions,
  checkText,
  invalidArgument,
} from '../base/options/arguments.js'
import { checkName } from '../database/collection-options.js'
import type { Database, Plugin } from '../database/database.js'
import { checkList } from '../database/engine/input.js'
import type { Transaction } from '../database/transaction.js'

/** A change to the data. Each direction runs as one transaction, without schemas. */
export interface Migration {
  /** A whole number from 1. Migrations run in this order. */
  version: number
  name?: string
  up(tx: Transaction): unknown
  /** Without it, a revert leaves this migration applied. */
  down?(tx: Transaction): unknown
}

/** The options of `createMigrationPlugin`. */
export interface MigrationOptions {
  migrations: readonly Migration[]
  /** Where applied migrations are recorded. The default is `_migrations`. */
  migrationCollection?: string
  /** Applies pending migrations as the database opens, if this device may write. The default is true. */
  autoApply?: boolean
  /** With `false`, a failure is only logged. Either way no later migration runs. The default is true. */
  throwOnError?: boolean
  logger?: (message: string) => unknown
  /** How long a migration may go without a call on its transaction. The default is 10,000 ms. */
  timeout?: number
}

/** Each method acts on the open databases that have this plugin, and resolves to the versions that it ran. */
export interface MigrationPlugin extends Plugin {
  applyMigrations(): Promise<number[]>
  /** Undoes the migrations above a version, newest first. The default, 0, undoes all. */
  revertMigrations(version?: number): Promise<number[]>
}

function checkMigrations(given: readonly Migration[] | undefined): Migration[] {
  const versions = new Set<number>()
  for (const migration of checkList('migrations', given as Migration[])) {
    const version = migration?.version
    if (!Number.isSafeInteger(version) || version < 1)
      throw invalidArgument('The version of a migration', 'a whole number from 1', version)
    if (versions.has(version)) throw new PlaitError('ALREADY_EXISTS', `Two migrations have the version ${version}`)
    versions.add(version)
    checkFunction(`up of migration ${version}`, migration.up)
    if (migration.down !== undefined) checkFunction(`down of migration ${version}`, migration.down)
  }
  return (given as Migration[]).toSorted((left, right) => left.version - right.version)
}

/** Runs each migration once for the whole database. If offline devices both run one, it changes a document once. */
export function createMigrationPlugin(options: MigrationOptions): MigrationPlugin {
  const given = checkKnownOptions('options', options, [
    'migrations',
    'migrationCollection',
    'autoApply',
    'throwOnError',
    'logger',
    'timeout',
  ])
  const migrations = checkMigrations(given.migrations)
  const records = checkName(checkText('migrationCollection', given.migrationCollection ?? '_migrations'))
  const isAutomatic = checkFlag('autoApply', given.autoApply, true)
  const throws = checkFlag('throwOnError', given.throwOnError, true)
  const timeout = checkDuration('timeout', given.timeout, DATABASE.transactionIdleMs)
  const { logger = () => {} } = given
  checkFunction('logger', logger)
  const databases = new Set<Database>()

  /** Tells whether there was anything to do. */
  function run(db: Database, migration: Migration, direction: 'up' | 'down', title: string): Promise<boolean> {
    const { version, name } = migration
    const work = async (tx: Transaction): Promise<boolean> => {
      if ((await tx.holds(records, version)) === (direction === 'up')) return false
      if (!migration[direction]) {
        logger(`${title} has no down, and stays applied`)
        return false
      }
      await migration[direction](tx)
      await tx.record(records, version, direction === 'up' ? { version, name, appliedAt: new Date() } : undefined)
      return true
    }
    return db.transaction(work, { once: `${records} ${version} ${direction}`, validate: false, timeout })
  }

  async function runAll(
    targets: readonly Database[],
    chosen: readonly Migration[],
    direction: 'up' | 'down',
  ): Promise<number[]> {
    if (targets.length === 0) throw new PlaitError('CLOSED', 'No open database has this migration plugin')
    const done = new Set<number>()
    for (const db of targets) {
      await db.caughtUp()
      for (const migration of chosen) {
        const title = `Migration ${migration.version}${migration.name === undefined ? '' : ` ${describe(migration.name)}`}`
        try {
          if (!(await run(db, migration, direction, title))) continue
        } catch (cause) {
          const message = `${title} failed, and changed nothing: ${messageOf(cause)}`
          logger(message)
          if (throws) throw new PlaitError('MIGRATION_FAILED', message, { cause })
          break
        }
        done.add(migration.version)
        logger(`${title} was ${direction === 'up' ? 'applied' : 'reverted'}`)
      }
    }
    return [...done]
  }

  return {
    id: 'migration',
    async onInit(db) {
      databases.add(db)
      db.events.once('closed', () => databases.delete(db))
      // An ordinary start waits for no peer. One that migrates does, so that it leaves out no document.
      if (!isAutomatic) return
      if (!(await Promise.all(migrations.map(({ version }) => db.holds(records, version)))).includes(false)) return
      if (await db.caughtUp()) await runAll([db], migrations, 'up')
    },
    applyMigrations: () => runAll([...databases], migrations, 'up'),
    async revertMigrations(target = 0) {
      if (!Number.isSafeInteger(target) || target < 0) throw invalidArgument('version', 'a whole number', target)
      return runAll([...databases], migrations.filter(({ version }) => version > target).reverse(), 'down')
    },
  }
}
