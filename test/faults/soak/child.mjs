// A stdio server that is a pipe to the test. It outlives its input, so it ends only if it is ended, or with the test.
import { connect } from 'node:net'

const socket = connect(Number(process.argv[2]), '127.0.0.1').setNoDelay()
process.stdin.pipe(socket, { end: false })
process.stdout.on('error', () => {})
socket.on('data', (chunk) => process.stdout.write(chunk))
socket.on('close', () => process.exit(1)).on('error', () => {})
