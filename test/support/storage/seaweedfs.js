import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createServer, request } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import * as sdk from '@aws-sdk/client-s3'
import { afterAll, beforeAll, describe, onTestFinished } from 'vitest'
import { freePort } from '../../../scripts/postgres/server.js'
import { until } from '../world.js'

const WEED = process.env.WEED ?? 'weed'
export const CREDENTIALS = { accessKeyId: 'key-of-the-tests', secretAccessKey: 'secret/of+the-tests' }
export const READ_ONLY = { accessKeyId: 'key-of-a-reader', secretAccessKey: 'secret-of-a-reader' }

const identity = (name, { accessKeyId, secretAccessKey }, actions) => ({
  name,
  credentials: [{ accessKey: accessKeyId, secretKey: secretAccessKey }],
  actions,
})

/**
 * Passes requests on, with their `Host`, which is signed. While `fault` is set it sees each one first, and handles it by
 * returning true. Its `pass` gives the server's answer.
 */
async function startProxy(port) {
  const proxy = { requests: [], fault: undefined }
  const server = createServer(async (incoming, response) => {
    const { method, url, headers } = incoming
    const isListing = url.includes('list-type=2')
    proxy.requests.push({ method, url, isListing })
    try {
      const body = await buffer(incoming)
      const pass = async () => {
        const sent = request({ host: '127.0.0.1', port, method, path: url, headers }).end(body)
        const [answer] = await once(sent, 'response')
        return { status: answer.statusCode, headers: answer.headers, body: await buffer(answer) }
      }
      if (await proxy.fault?.({ method, url, isListing, response, pass })) return
      const answer = await pass()
      response.writeHead(answer.status, answer.headers).end(answer.body)
    } catch {
      response.destroy()
    }
  }).listen(0, '127.0.0.1')
  await once(server, 'listening')
  onTestFinished(() => void server.close().closeAllConnections())
  return Object.assign(proxy, { endpoint: `http://127.0.0.1:${server.address().port}` })
}

export function refuse(response, status = 403, code = 'AccessDenied') {
  const message = `<Message>Refused ${CREDENTIALS.accessKeyId}</Message>`
  response.writeHead(status, { 'content-type': 'application/xml' }).end(`<Error><Code>${code}</Code>${message}</Error>`)
  return true
}

/** Some writes of its first 15 seconds wait, while a new master holds back further volumes. */
async function startSeaweedfs() {
  const directory = mkdtempSync(join(tmpdir(), 'plaitdb-weed-'))
  const identities = [identity('tests', CREDENTIALS, ['Admin']), identity('reader', READ_ONLY, ['Read', 'List'])]
  writeFileSync(join(directory, 's3.json'), JSON.stringify({ identities }))
  const ports = new Set()
  while (ports.size < 8) ports.add(await freePort())
  const names = ['s3', 'master', 'volume', 'filer'].flatMap((name) => [`${name}.port`, `${name}.port.grpc`])
  const [port] = ports
  const flags =
    `-ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -master.peers=none -dir=. -s3 -s3.config=s3.json
    -s3.port.iceberg=0 -s3.localSocket=s3.sock -filer.localSocket=filer.sock -master.volumeSizeLimitMB=1024 -volume.max=64
    -volume.minFreeSpace=0`.split(/\s+/)
  const child = spawn(WEED, ['server', ...flags, ...[...ports].map((free, at) => `-${names[at]}=${free}`)], {
    cwd: directory,
    stdio: ['ignore', 'ignore', 'pipe'],
  })
  let log = ''
  child.stderr.on('data', (text) => {
    log = (log + text).slice(-4000)
  })
  const ended = once(child, 'close')
  const client = new sdk.S3Client({
    endpoint: `http://127.0.0.1:${port}`,
    region: 'us-east-1',
    credentials: CREDENTIALS,
    defaultsMode: 'standard',
    forcePathStyle: true,
    requestChecksumCalculation: 'WHEN_REQUIRED',
  })
  const send = (Command, input) => client.send(new Command({ Bucket: 'tests', ...input }))
  const stop = async () => {
    client.destroy()
    child.kill('SIGKILL')
    await ended
    rmSync(directory, { recursive: true, force: true })
    for (const [at, free] of [...ports].entries())
      rmSync(`/tmp/seaweedfs-${names[at].split('.')[0]}-grpc-${free}.sock`, { force: true })
  }
  const isReady = async () => {
    if (child.exitCode !== null) throw new Error(`SeaweedFS has ended: ${log}`)
    await send(sdk.CreateBucketCommand).catch(() => {})
    return send(sdk.PutObjectCommand, { Key: 'ready', Body: 'x'.repeat(2000) }).catch(() => false)
  }
  await until(isReady, { timeout: 55_000 }).catch((error) => stop().then(() => Promise.reject(error)))
  let count = 0

  /** A prefix of its own, behind a proxy of its own. */
  async function newPlace() {
    const [prefix, proxy] = [`place/${++count}`, await startProxy(port)]
    const { accessKeyId, secretAccessKey } = CREDENTIALS
    const place = {
      proxy,
      options: { bucket: 'tests', prefix, endpoint: proxy.endpoint, region: 'us-east-1', credentials: CREDENTIALS },
      url: `s3://tests/${prefix}?endpoint=${proxy.endpoint}&region=us-east-1`,
      env: {
        ...process.env,
        AWS_ACCESS_KEY_ID: accessKeyId,
        AWS_SECRET_ACCESS_KEY: secretAccessKey,
        AWS_SESSION_TOKEN: '',
      },
      async keys(part = '/logs/') {
        const keys = []
        for await (const page of sdk.paginateListObjectsV2({ client }, { Bucket: 'tests', Prefix: `${prefix}/` }))
          keys.push(...(page.Contents ?? []).map(({ Key }) => Key))
        return keys.filter((key) => key.includes(part))
      },
      get: async (Key) => buffer((await send(sdk.GetObjectCommand, { Key })).Body),
      put: (Key, Body) => send(sdk.PutObjectCommand, { Key, Body }),
      delete: (Key) => send(sdk.DeleteObjectCommand, { Key }),
      async keysWith(text) {
        const keys = await place.keys()
        const bodies = await Promise.all(keys.map(place.get))
        return keys.filter((_, at) => bodies[at].includes(text))
      },
    }
    return place
  }
  return { newPlace, stop }
}

/** A suite with a server of its own. Without SeaweedFS it is skipped, unless `REQUIRE_SEAWEEDFS` is set, as it is in CI. */
export function withSeaweedfs(name, define) {
  const server = {}
  if (spawnSync(WEED, ['server', '-h']).error) {
    if (process.env.REQUIRE_SEAWEEDFS) throw new Error('No SeaweedFS is installed, and REQUIRE_SEAWEEDFS is set')
    console.warn(`Skipped for want of SeaweedFS: ${name}. Install it, or give the path of weed in WEED.`)
    return describe.skip(name, () => define(server))
  }
  return describe(name, () => {
    beforeAll(async () => void Object.assign(server, await startSeaweedfs()))
    afterAll(() => server.stop?.())
    define(server)
  })
}
