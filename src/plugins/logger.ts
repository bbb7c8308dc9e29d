import { messageOf, printable } from '../base/errors.js'
import { checkFlag, checkKnownOptions, checkMethods, invalidArgument } from '../base/options/arguments.js'
import type { Plugin } from '../database/database.js'
import type { Document } from '../database/merge/compare.js'

/** From the most detail to none. */
export const LogLevel = { DEBUG: 0, INFO: 1, WARN: 2, ERROR: 3, NONE: 4 } as const

/** One of the levels. */
export type LogLevel = (typeof LogLevel)[keyof typeof LogLevel]

/** Where the lines go. A message can hold users' text, so it is not a format string. */
export interface Logger {
  debug(message: string, ...details: unknown[]): void
  info(message: string, ...details: unknown[]): void
  warn(message: string, ...details: unknown[]): void
  error(message: string, ...details: unknown[]): void
}

/** The options of `createLoggerPlugin`. */
export interface LoggerOptions {
  /** The least level to log. The default is `LogLevel.INFO`. */
  level?: LogLevel
  /** Adds each call's filter. The default is true. */
  logQueryParams?: boolean
  /** Adds documents and updates. The default is false. */
  logDocuments?: boolean
  /** Logs how long each call took. The default is true. */
  logPerformance?: boolean
  /** The default is the console. */
  logger?: Logger
}

const METHODS = ['debug', 'info', 'warn', 'error'] as const

const CONSOLE = Object.fromEntries(
  METHODS.map((method) => [method, (...args: unknown[]) => console[method]('%s', ...args)]),
) as Record<keyof Logger, Logger['info']>

const counted = ({ length }: readonly unknown[]): string => `${length} document${length === 1 ? '' : 's'}`

/** Logs writes at `INFO`, queries and timings at `DEBUG`, conflicts at `WARN`, and failed calls at `ERROR`. */
export function createLoggerPlugin(options?: LoggerOptions): Plugin {
  const given = checkKnownOptions('options', options, [
    'level',
    'logQueryParams',
    'logDocuments',
    'logPerformance',
    'logger',
  ])
  const { level = LogLevel.INFO } = given
  if (!Object.values(LogLevel).includes(level)) throw invalidArgument('level', 'one of LogLevel', level)
  const logger = checkMethods('logger', given.logger ?? CONSOLE, METHODS)
  const showsFilters = checkFlag('logQueryParams', given.logQueryParams, true)
  const showsDocuments = checkFlag('logDocuments', given.logDocuments, false)
  const showsTimes = checkFlag('logPerformance', given.logPerformance, true)
  const log = (method: keyof Logger, message: string, filter?: unknown, ...contents: unknown[]): void => {
    if (METHODS.indexOf(method) < level) return
    const details = [...(showsFilters && filter !== undefined ? [filter] : []), ...(showsDocuments ? contents : [])]
    logger[method](`[PlaitDB] ${printable(message)}`, ...details)
  }
  return {
    id: 'logger',
    setup(db) {
      const idOf = (collection: string, doc: Document): unknown => doc[db.codecOptionsOf(collection).primaryKey]
      db.events.on('conflict', (_address, conflict) =>
        log(
          'warn',
          `Conflict in ${conflict.collection} over ${conflict.type === 'unique' ? conflict.index : conflict.id}`,
          undefined,
          conflict,
        ),
      )
      db.events.on('invalid', (_address, { error, doc }) => log('warn', error.message, undefined, doc))
      return {
        onInit: () => log('info', `Opened database ${db.name}`),
        onCollectionCreate: ({ name }) => log('info', `Opened collection ${name}`),
        onAfterInsert: (name, doc) =>
          log('info', `Inserted document into ${name} with ID: ${idOf(name, doc)}`, undefined, doc),
        onAfterUpdate: (name, filter, update, docs) =>
          log('info', `Updated ${counted(docs)} in ${name}`, filter, update, docs),
        onAfterDelete: (name, filter, docs) => log('info', `Deleted ${counted(docs)} from ${name}`, filter, docs),
        async around({ collection, kind, filter }, proceed) {
          const subject = `${kind[0].toUpperCase()}${kind.slice(1)} operation on ${collection}`
          const start = performance.now()
          const result = await proceed().catch((error: unknown) => {
            log('error', `${subject} failed: ${messageOf(error)}`, filter)
            throw error
          })
          const tookMs = (performance.now() - start).toFixed(2)
          try {
            if (kind === 'query') log('debug', `Queried ${collection}`, filter, result)
            if (showsTimes) log('debug', `${subject} took ${tookMs}ms`)
          } catch {
            // The write is stored, so a logger that throws must not make it look failed.
          }
          return result
        },
      }
    },
  }
}
