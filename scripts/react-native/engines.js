// Each engine takes a function for the lines that a script prints, and gives a way to run scripts and to stop.
const { spawn } = require('node:child_process')
const { createInterface } = require('node:readline')
const { createContext, runInContext } = require('node:vm')
const { transformSync } = require('@swc/core')

const HERMES = require.resolve(`hermes-engine-cli/${process.platform === 'darwin' ? 'osx' : 'linux64'}-bin/hermes`)

/** The syntax that React Native's Hermes has, and Hermes 0.12 lacks. */
const LATER_SYNTAX = [
  'classes',
  'class-properties',
  'class-static-block',
  'private-methods',
  'private-property-in-object',
  'block-scoping',
  'arrow-functions',
  'parameters',
  'async-to-generator',
  'named-capturing-groups-regex',
  'unicode-property-regex',
].map((name) => `transform-${name}`)

/** A context with nothing of Node. It runs the bundle as it is. */
function bareV8(print) {
  const context = createContext({ print })
  return { prepare: (code) => code, run: (code) => runInContext(code, context), stop() {} }
}

/** The newest Hermes whose VM is on npm. It has no input but its prompt, so each script is typed there as one line. */
function oldHermes(print) {
  const child = spawn(HERMES, ['-w', '-Xmicrotask-queue', '-prompt=', '-prompt2='], {
    stdio: ['pipe', 'pipe', 'inherit'],
  })
  createInterface({ input: child.stdout }).on('line', (line) => line === 'undefined' || print(line))
  child.on('exit', (code) => child.killed || print(`Hermes ended with ${code}`))
  const options = { isModule: false, swcrc: false, env: { targets: { chrome: '120' }, include: LATER_SYNTAX } }
  return {
    prepare: (code) => transformSync(code, options).code,
    run: (code) => child.stdin.write(`void (0, eval)(${JSON.stringify(code)})\n`),
    stop: () => child.kill(),
  }
}

module.exports = { bareV8, oldHermes }
