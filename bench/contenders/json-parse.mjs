// The yardstick for large messages: parses a text that is already in memory, some times for each request.
import { readFileSync } from 'node:fs'
import { createServer } from 'node:http'

const [port, file, count] = process.argv.slice(2)
const text = readFileSync(file, 'utf8')

createServer((_, response) => {
  const result = Array.from({ length: Number(count) }, () => JSON.parse(text).jsonrpc)
  response.end(JSON.stringify({ result }))
}).listen(Number(port), '127.0.0.1')
