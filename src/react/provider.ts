import { createContext, createElement, type ReactNode, useContext, useEffect, useRef, useState } from 'react'
import { ignore } from '../base/async/waiting.js'
import { PlaitError } from '../base/errors.js'
import { warnIgnored } from '../base/options/warnings.js'
import type { PeerOptions } from '../peer/options.js'
import { PlaitDB } from '../peer/plaitdb.js'
import { useSettings } from './deep-equal.js'

const PeerContext = createContext<PlaitDB | undefined>(undefined)

/** Give a `peer` of your own, or the `options` for one that lives as long as the provider. */
export interface PlaitProviderProps {
  peer?: PlaitDB
  options?: PeerOptions
  /** Shown while the peer starts. */
  fallback?: ReactNode
  children?: ReactNode
}

/** Gives the hooks below it their peer. If that cannot start, the error goes to the nearest error boundary. */
export function PlaitProvider({ peer: given, options, fallback = null, children }: PlaitProviderProps): ReactNode {
  const settings = useSettings(options)
  const [started, setStarted] = useState<{ peer?: PlaitDB; error?: unknown }>()
  /** One peer must have let go of the storage before the next takes it. */
  const stopped = useRef<Promise<unknown>>(undefined)
  useEffect(() => {
    if (given && settings) warnIgnored('A PlaitProvider with a `peer`', 'options')
    if (given) return undefined
    let isWanted = true
    const starting = Promise.resolve(stopped.current).then(() =>
      isWanted ? PlaitDB.createInstance(settings) : undefined,
    )
    starting.then(
      (peer) => isWanted && setStarted({ peer }),
      (error: unknown) => isWanted && setStarted({ error }),
    )
    return () => {
      isWanted = false
      setStarted(undefined)
      stopped.current = starting.then((peer) => peer?.stop()).catch(ignore)
    }
  }, [given, settings])
  if (started?.error) throw started.error
  const peer = given ?? started?.peer
  return peer ? createElement(PeerContext.Provider, { value: peer }, children) : fallback
}

/** The peer of the nearest `PlaitProvider`. */
export function usePeer(): PlaitDB {
  const peer = useContext(PeerContext)
  if (peer) return peer
  throw new PlaitError('INVALID_ARGUMENT', 'This hook needs a <PlaitProvider> above it')
}
