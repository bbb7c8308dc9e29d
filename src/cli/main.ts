#!/usr/bin/env node
import { readFileSync } from 'node:fs'
import { Command } from 'commander'
import { messageOf, printable } from '../base/errors.js'
import { addRelayCommand } from './relay-command.js'

const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as {
  version: string
}

// A reader that has gone away, as `head` does, is no reason to stop or to print a stack trace.
for (const stream of [process.stdout, process.stderr]) stream.on('error', () => {})

/** The value of a misspelt flag may be a secret. */
const withoutValue = (text: string): string => text.replace(/^(error: unknown option '[^=']*)=.*'/s, "$1'")

const program = new Command('plaitdb')
  .description('A peer-to-peer replicated log store')
  .version(version)
  .enablePositionalOptions()
  .showHelpAfterError('Run it with --help to see the options.')
  .configureOutput({
    outputError: (text, write) => write(`${withoutValue(text).trimEnd().split('\n').map(printable).join('\n')}\n`),
  })
addRelayCommand(program)

try {
  await program.parseAsync()
} catch (error) {
  process.stderr.write(`error: ${printable(messageOf(error))}\n`)
  process.exitCode = 1
}
